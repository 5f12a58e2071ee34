"""The best solution whose outputs keep to given windows of time, and all the others."""

from collections.abc import Sequence

import attrs
import numpy as np

from lsi._base.arguments import Array
from lsi._numerics.gramians import gramian_factor
from lsi._numerics.matrices import compress_rows, trajectory
from lsi._numerics.modes import Modes
from lsi._numerics.riccati import cost_root, least_squares, regulate
from lsi.synthesis.recursions.solution_set import SolutionSet, lost_directions
from lsi.synthesis.recursions.stochastic import Echelon, Gain, Stochastic, eliminate, significant

NEVER = np.iinfo(np.int64).max // 2
"""The end of an output that may go on forever."""


@attrs.frozen(eq=False)
class Windows:
    """The times at which each output may be nonzero.

    Output i must be zero before the time `starts[i]` and after `ends[i]`.
    """

    starts: Array
    ends: Array

    def silent(self, time: int) -> Array:
        """Return which outputs must be zero at `time`."""
        return (time < self.starts) | (time > self.ends)


@attrs.frozen(eq=False)
class _Stage:
    """At one time: the inputs ``u = gain x + freedom w`` that keep the rest solvable."""

    gain: Array
    freedom: Array

    @classmethod
    def solving(cls, inputs: Echelon, count: int) -> "_Stage":
        width = inputs.solved.shape[1]
        u = inputs.substitute(Stochastic.exact(np.eye(count, width))).value
        free = count - len(inputs.pivots)
        return cls(u[:, free:], u[:, :free])


def feasible_stages(solutions: SolutionSet, windows: Windows) -> tuple[list[_Stage], Echelon]:
    """Return the admissible inputs at each time and ever after.

    Also return the states from which they keep to the windows. The first stage acts on the impulse,
    and the last holds forever. Raises `UnsolvableError` if no solution keeps to the windows.
    """
    m = solutions.inputs
    n = solutions.order
    dynamics = solutions.dynamics()
    outputs = solutions.outputs
    opened = int(windows.starts.max())
    last = int(windows.ends[windows.ends < NEVER].max(initial=max(opened, 0)))

    def step_back(after: Stochastic, time: int) -> Echelon:
        """Solve for u: what must be zero at `time`, with ``after x = 0`` one step later."""
        silent = outputs.whole[windows.silent(time)]
        rows = Gain(Stochastic.vstack([after @ dynamics.whole, silent]), m)
        terms = (np.abs(after.value) @ np.abs(dynamics.whole.value)).max(axis=1, initial=0.0)
        scales = np.concatenate([terms, np.maximum(silent.row_sizes(), 1)])
        return eliminate(rows.after_start if time else rows.on_drivers, m, scales)

    def constraints(after: Stochastic, time: int) -> tuple[_Stage, Echelon]:
        inputs = step_back(after, time)
        return _Stage.solving(inputs, m), eliminate(inputs.rest[:, m:], n, inputs.scales)

    after = Stochastic.zeros(0, n)
    while len((found := constraints(after, last + 1))[1].pivots) > len(after):
        after = found[1].solved
    stage, final = found
    # What is not silenced, such as a latent map, must still decay.
    A, B = (dynamics.whole.value[final.free] @ part for part in _lasting(stage, final))
    if len(after) and len(lost := lost_directions(A, B)):
        rows = Stochastic.vstack([after, Stochastic.disturbed(lost @ np.eye(n)[final.free])])
        after = eliminate(rows, n, rows.row_sizes()).solved
        stage = constraints(after, last + 1)[0]
        final = eliminate(after, n, after.row_sizes())
    stages = [stage]
    settled = False
    changes = {*windows.ends.tolist(), *(windows.starts - 1).tolist()}
    for time in range(last, 0, -1):
        # Between two changes of the windows, the stages repeat once the set of states does.
        if not settled or time in changes:
            stage, states = constraints(after, time)
            settled = len(states.pivots) == len(after)
            if settled and time <= opened:  # the sets are nested only back from an end
                settled = not significant(states.substitute(after), after.row_sizes()).any()
            after = states.solved
        stages.append(stage)
    first = step_back(after, 0)
    first.require_consistent()
    return [_Stage.solving(first, m), *reversed(stages)], final


def _lasting(stage: _Stage, states: Echelon) -> tuple[Array, Array]:
    """Return [u; x; impulse] as a function of the states and inputs that stay free."""
    n = states.solved.shape[1]
    basis = states.substitute(Stochastic.exact(np.eye(n))).value
    on_states = np.vstack([stage.gain @ basis, basis, np.zeros(basis.shape[1])])
    return on_states, np.pad(stage.freedom, ((0, n + 1), (0, 0)))


@attrs.frozen(eq=False)
class Plan:
    """The optimal gain at each time, and the `freedoms`: what else the input may do then.

    After those times, v is the output of (A, B, C, D) from the `kept` states, with any input. The
    optimum has none.
    """

    windows: Windows
    gains: list[Array]
    freedoms: list[Array]
    kept: Array
    A: Array
    B: Array
    C: Array
    D: Array

    def run(
        self, solutions: SolutionSet, choices: Sequence[Array] | None = None
    ) -> tuple[Array, Array]:
        """Return v (run, entry, time) and the final states (state, run).

        Only the first has the impulse.

        `choices` holds for each time how much (freedom, run) each run takes.
        """
        dynamics = solutions.dynamics().whole.value
        outputs = solutions.outputs.whole.value
        count = 1 if choices is None else choices[0].shape[1]
        x = np.zeros((solutions.order, count))
        impulse = np.eye(1, count)
        heads = np.empty((count, len(outputs), len(self.gains)))
        for time, (gain, freedom) in enumerate(zip(self.gains, self.freedoms, strict=True)):
            u = gain @ (x if time else impulse) + (
                0 if choices is None else freedom @ choices[time]
            )
            point = np.vstack([u, x, impulse if time == 0 else np.zeros_like(impulse)])
            heads[..., time] = (outputs @ point).T * (solutions.units * ~self.windows.silent(time))
            x = dynamics @ point
        return heads, x[self.kept]

    def optimum(self, solutions: SolutionSet) -> tuple[Array, Modes]:
        """Return the coefficients of v, and its modes."""
        (head,), states = self.run(solutions)
        return np.hstack([head, self.C]), Modes(self.A, states[:, 0])


def staged_optimum(solutions: SolutionSet, P: Array, windows: Windows) -> Plan:
    """Return the plan that minimizes the norm of ``P v``."""
    m = solutions.inputs
    n = solutions.order
    (*stages, forever), final = feasible_stages(solutions, windows)
    dynamics = solutions.dynamics().whole.value
    outputs = solutions.outputs.whole.value
    weights = (P * solutions.units) @ outputs
    freedoms = [stage.freedom for stage in stages]

    # What may outlast the horizon lives on the states that the last constraints leave free.
    kept = final.free
    on_states, on_inputs = _lasting(forever, final)
    A, B, C, D = (M @ on for M in (dynamics[kept], weights) for on in (on_states, on_inputs))
    tail = regulate(A, B, C, D, np.eye(len(kept)))
    lasting = on_states + on_inputs @ tail.F

    # Inputs that the cost cannot see are spent on keeping v itself small.
    for objective in (weights, outputs):
        if any(stage.freedom.size for stage in stages):
            S = cost_root(tail.A, objective @ lasting) @ np.eye(n)[kept]
            stages = _optimize_stages(stages, dynamics, compress_rows(objective), S, m)
    later = (solutions.units * (windows.ends == NEVER))[:, None] * outputs
    gains = [stage.gain for stage in stages]
    return Plan(windows, gains, freedoms, kept, tail.A, B, later @ lasting, later @ on_inputs)


def _optimize_stages(
    stages: list[_Stage], dynamics: Array, weights: Array, S: Array, m: int
) -> list[_Stage]:
    """Optimize the stages by one backward Riccati sweep on square roots.

    What the cost leaves open stays free.
    """
    optimized = []
    for time, stage in reversed(list(enumerate(stages))):
        M = np.vstack([weights, S @ dynamics])
        terms = np.vstack([np.abs(weights[:, :m]), np.abs(S) @ np.abs(dynamics[:, :m])])
        fixed = M[:, :m] @ stage.gain + (M[:, m:-1] if time else M[:, -1:])
        reach = M[:, :m] @ stage.freedom
        w, unseen = least_squares(reach, -fixed, terms @ np.abs(stage.freedom))
        optimized.append(_Stage(stage.gain + stage.freedom @ w, stage.freedom @ unseen))
        S = compress_rows(fixed + reach @ w)
    return optimized[::-1]


_OWN_SIZE_WEIGHT = 1e-3  # of a solution, so that one that costs nothing still has a size


@attrs.frozen(eq=False)
class Generators:
    """Sequences v that follow `heads` (generator, entry, time), and then ``C A^t finals``.

    The first is the optimum. The others solve the homogeneous equations, and are orthonormal in the
    cost, in units of the optimum's. The last `lasting` of them may also pass any stable filter.
    """

    heads: Array
    finals: Array
    A: Array
    C: Array
    lasting: int

    @classmethod
    def of(cls, solutions: SolutionSet, P: Array, plan: Plan | None) -> "Generators":
        """Find generators that are orthonormal in the cost ``|P v|``.

        If there are windows, the `plan` says how to keep to them.
        """
        found = (
            _unlimited_generators(solutions, P)
            if plan is None
            else _windowed_generators(solutions, plan)
        )
        return found._orthonormal(P, np.diag(1 / solutions.units))

    def samples(self, steps: int) -> Array:
        """Return the values (generator, entry, time), for at least the steps of the heads."""
        count, size, length = self.heads.shape
        later = self.C @ trajectory(self.A, self.finals.T, steps - length)
        return np.dstack(
            [self.heads, later.reshape(size, steps - length, count).transpose(2, 0, 1)]
        )

    def _orthonormal(self, P: Array, natural: Array) -> "Generators":
        """Mix the generators within each group so that they are orthonormal.

        The norm is that of the cost P, plus a little of their size in `natural` units.
        """
        vectors = []
        for weights, share in ((P, 1.0), (natural, _OWN_SIZE_WEIGHT)):
            view = gramian_factor(self.A.T, (weights @ self.C).T)
            vector = np.hstack(
                [(weights @ self.heads).reshape(len(self.heads), -1), self.finals @ view]
            )
            vectors.append(share * vector / (np.linalg.norm(vector[0]) or 1.0))
        every = np.hstack(vectors)
        mixing = np.eye(len(self.heads))
        first_lasting = len(mixing) - self.lasting
        for group in (slice(1, first_lasting), slice(first_lasting, None)):
            mixing[group, group] = np.linalg.inv(compress_rows(every[group].T)).T
        heads = np.tensordot(mixing, self.heads, 1)
        return attrs.evolve(self, heads=heads, finals=mixing @ self.finals)


def _unlimited_generators(solutions: SolutionSet, P: Array) -> Generators:
    A, B, C, D = solutions.system()
    loop = regulate(*solutions.system(P), np.eye(len(A))[:, -1:])
    C = C + D @ loop.F  # the last state is the impulse, which lasts for one step
    heads = np.hstack([C[:, -1:], D])
    finals = np.hstack([loop.A[:, -1:], B])
    return Generators(heads.T[..., None], finals[:-1].T, loop.A[:-1, :-1], C[:, :-1], B.shape[1])


def _windowed_generators(solutions: SolutionSet, plan: Plan) -> Generators:
    counts = [1, *(freedom.shape[1] for freedom in plan.freedoms)]
    heads, states = plan.run(solutions, np.split(np.eye(sum(counts)), np.cumsum(counts))[1:-1])
    # One more step makes room for the first value of the lasting generators.
    lasting = plan.B.shape[1]
    heads = np.pad(heads, ((0, lasting), (0, 0), (0, 1)))
    heads[..., -1] = np.hstack([plan.C @ states, plan.D]).T
    return Generators(heads, np.hstack([plan.A @ states, plan.B]).T, plan.A, plan.C, lasting)

"""Every solution within given windows, as the optimal one plus a combination of others."""

import attrs
import numpy as np

from lsi.base.arguments import Array
from lsi.solvers.linear.matrices import compressed, trajectory
from lsi.solvers.riccati.regulator import regulate
from lsi.solvers.systems.gramian import gramian_factor
from lsi.synthesis.recursions.solution_set import SolutionSet
from lsi.synthesis.recursions.windows import Plan

_UNSEEN = 1e-3  # how much a solution counts by its own size, so that one that costs nothing has one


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
        """For the cost ``|P v|``, and if there are windows, the `plan` for them."""
        found = _unlimited(solutions, P) if plan is None else _windowed(solutions, plan)
        return found._orthonormal(P, np.diag(1 / solutions.units))

    def samples(self, steps: int) -> Array:
        """The values (generator, entry, time), for at least as many steps as the heads have."""
        count, size, length = self.heads.shape
        later = self.C @ trajectory(self.A, self.finals.T, steps - length)
        return np.dstack(
            [self.heads, later.reshape(size, steps - length, count).transpose(2, 0, 1)]
        )

    def _orthonormal(self, P: Array, natural: Array) -> "Generators":
        vectors = []
        for weights, share in ((P, 1.0), (natural, _UNSEEN)):
            view = gramian_factor(self.A.T, (weights @ self.C).T)
            own = np.hstack(
                [(weights @ self.heads).reshape(len(self.heads), -1), self.finals @ view]
            )
            vectors.append(share * own / (np.linalg.norm(own[0]) or 1.0))
        every, mixing = np.hstack(vectors), np.eye(len(self.heads))
        first_lasting = len(mixing) - self.lasting
        for group in (slice(1, first_lasting), slice(first_lasting, None)):
            mixing[group, group] = np.linalg.inv(compressed(every[group].T)).T
        heads = np.tensordot(mixing, self.heads, 1)
        return attrs.evolve(self, heads=heads, finals=mixing @ self.finals)


def _unlimited(solutions: SolutionSet, P: Array) -> Generators:
    A, B, C, D = solutions.system()
    loop = regulate(*solutions.system(P), np.eye(len(A))[:, -1:])
    C = C + D @ loop.F  # the last state is the impulse, which lasts for one step
    heads, finals = np.hstack([C[:, -1:], D]), np.hstack([loop.A[:, -1:], B])
    return Generators(heads.T[..., None], finals[:-1].T, loop.A[:-1, :-1], C[:, :-1], B.shape[1])


def _windowed(solutions: SolutionSet, plan: Plan) -> Generators:
    counts = [1, *(freedom.shape[1] for freedom in plan.freedoms)]
    heads, states = plan.run(solutions, np.split(np.eye(sum(counts)), np.cumsum(counts))[1:-1])
    # One more step makes room for the first value of the lasting generators.
    lasting = plan.B.shape[1]
    heads = np.pad(heads, ((0, lasting), (0, 0), (0, 1)))
    heads[..., -1] = np.hstack([plan.C @ states, plan.D]).T
    return Generators(heads, np.hstack([plan.A @ states, plan.B]).T, plan.A, plan.C, lasting)

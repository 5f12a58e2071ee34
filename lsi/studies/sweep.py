"""Run a sweep, here or on an executor."""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

from lsi._base.arguments import as_integer, as_list, require
from lsi._base.reporting import progress_bar
from lsi.analysis.centralized import centralized_cost
from lsi.controllers.links import Links, as_links
from lsi.errors import InfeasibleError
from lsi.goals.disk_margin import DiskMargin
from lsi.goals.goal import Goal
from lsi.goals.specification import Specification
from lsi.plants.machine import Machine
from lsi.plants.plant import LTSIPlant
from lsi.studies.table import TUNED, Sweep, SweepPoint, as_cost
from lsi.synthesis.engine.request import SynthesisRequest
from lsi.synthesis.parameterization import Parameterization, reads_state
from lsi.synthesis.system_level import SLParameterization
from lsi.tuning.reading import request_of
from lsi.tuning.tune import tune

_TUNING = {
    "order": None,
    "own_gains": None,
    "link_delay": 0,
    "links": None,
    "state_feedback": None,
    "time_limit": None,
}
_FOR_SYNTHESIZE = ("horizon", "speed", "max_memory", "tolerance")
_REFUSALS = (InfeasibleError, ArithmeticError, ValueError, MemoryError)

Job = Callable[..., Any]


class _Curve(NamedTuple):
    """One method on one plant, with a job for each radius."""

    name: str
    plant: LTSIPlant
    method: str
    state_feedback: bool
    jobs: list[tuple[int, Job]]


def sweep(
    plants: LTSIPlant | Machine | Sequence[LTSIPlant] | Mapping[Any, LTSIPlant],
    extents: Iterable[int] | None = None,
    *,
    parameter_extents: Iterable[int] | None = None,
    communication_extents: Iterable[int] | None = None,
    parameterizations: type[Parameterization]
    | Sequence[type[Parameterization]] = SLParameterization,
    over: Goal | None = None,
    bounds: Iterable[float] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **request: Any,
) -> Sweep:
    """Synthesize for every plant, parameterization and extent, and tune for every plant and radius.

    A point that is infeasible, fails its checks or is refused stays in the table, with its error.

    Parameters
    ----------
    plants : LTSIPlant or Machine, or a sequence of them, or a mapping from names to them
        A machine takes no `parameter_extents`.
    extents, parameter_extents : iterable of int
        The radii for ``synthesize``; give at most one of the two.
    communication_extents : iterable of int
        The radii for `tune`, in place of those or beside them.
    parameterizations : class or sequence of classes
    over : Goal, optional
    bounds : iterable of float, optional
        For a trade-off curve: each point is repeated with each of these bounds on that goal, as a
        further constraint. For `DiskMargin` they are lower bounds.
    executor : concurrent.futures.Executor, optional
        Where to compute the points. For Dask, pass ``client.get_executor()``.
    progress : bool, optional
        Whether to show a progress bar. By default, in a terminal after the first second.
    **request
        ``order``, ``own_gains``, ``link_delay``, ``links``, ``state_feedback`` and ``time_limit``
        go to `tune`. ``objective`` and ``constraints`` go to both, and others, such as ``horizon``,
        to ``synthesize``.

    Examples
    --------
    >>> table = lsi.sweep(lsi.plants.SecondOrderChain(), extents=[2, 3, 4])
    >>> table["cost"].round(3), table[0].status
    (array([   inf, 31.729, 31.453]), 'infeasible')
    """
    exact = {"extent": extents, "parameter_extent": parameter_extents}
    given = [key for key, radii in exact.items() if radii is not None]
    if len(given) > 1 or not (given or communication_extents is not None):
        raise ValueError(
            "give exactly one of extents and parameter_extents, or communication_extents, or both"
        )
    specification = Specification.of(
        request.pop("objective", None), request.pop("constraints", None)
    )
    variants = _variants(specification, over, bounds)
    tuning = {key: request.pop(key) for key in _TUNING if key in request}
    if tuning and communication_extents is None:
        raise TypeError(f"{', '.join(tuning)} is for tuned points; give communication_extents too")
    if given and as_links(tuning.get("links")) != Links():
        raise TypeError("links is for tuned points alone; sweep the exact designs without them")
    if request and not given:
        raise TypeError(f"{', '.join(request)} is not an argument for tuned points")
    swept = (*given, "communication_extent")[0]
    named = _name_plants(plants)
    curves = []
    kinds = [parameterizations] if isinstance(parameterizations, type) else list(parameterizations)
    radii = _radii(exact.get(swept), swept)
    hops = _radii(communication_extents, "communication_extent")
    # A mistake in the arguments would spoil every point, so it raises at once.
    SynthesisRequest.of(
        [], 1, 0, **{key: request[key] for key in _FOR_SYNTHESIZE if key in request}
    )
    for name, plant in named.items():
        if not isinstance(plant, Machine):
            require(plant, LTSIPlant, f"plants[{name!r}]")
        asked = _TUNING | tuning | {"communication_extent": 0, "start": None}
        site = request_of(plant, asked.pop("own_gains"), asked).plants[0]
        for variant in variants.values():
            variant.require_fit(site)
        curves += [
            _exact_curve(name, plant, kind, swept, radii, request) for kind in kinds if radii
        ]
        if hops:
            quietly = partial(tune, plant, progress=False, **tuning)
            jobs: list[tuple[int, Job]] = [
                (r, partial(quietly, communication_extent=r)) for r in hops
            ]
            curves.append(_Curve(name, plant, TUNED, bool(tuning.get("state_feedback")), jobs))
    if not curves:
        raise ValueError(f"nothing to sweep: plants, parameterizations or {swept}s is empty")
    return Sweep(tuple(_points(curves, variants, executor, progress)), swept, over)


def _variants(
    specification: Specification, over: Any, bounds: Any
) -> dict[float | None, Specification]:
    """Return the goals for each bound."""
    if over is None and bounds is None:
        return {None: specification}
    if over is None or bounds is None:
        raise ValueError("give both over, such as lsi.DiskMargin(), and its bounds, or neither")
    require(over, Goal, "over")
    listed = as_list(bounds, "bounds", "[0.7, 0.8]")
    added = [over >= bound if isinstance(over, DiskMargin) else over <= bound for bound in listed]
    if not added:
        raise ValueError("nothing to sweep: bounds is empty")
    return {
        constraint.bound: Specification(
            specification.objective, (*specification.constraints, constraint)
        )
        for constraint in added
    }


def _exact_curve(
    name: str,
    plant: LTSIPlant,
    kind: type[Parameterization],
    swept: str,
    radii: list[int],
    request: Mapping[str, Any],
) -> _Curve:
    """Return the jobs that synthesize for one plant and parameterization, at each radius."""
    method = _outcome(partial(kind, plant))
    full_state = reads_state(kind)
    if isinstance(method, Exception):
        label = kind.__name__.removesuffix("Parameterization")
        return _Curve(name, plant, label, full_state, [(r, partial(_raise, method)) for r in radii])
    jobs: list[tuple[int, Job]] = [
        (r, partial(method.synthesize, **{swept: r}, **{"progress": False} | dict(request)))
        for r in radii
    ]
    return _Curve(name, plant, method.name, full_state, jobs)


def _raise(error: Exception, **_: Any) -> None:
    raise error


def _radii(values: Any, name: str) -> list[int]:
    values = [] if values is None else as_list(values, f"{name}s", "range(5)")
    return [as_integer(value, f"an entry of {name}s", minimum=0) for value in values]


def _name_plants(plants: Any) -> dict[str, Any]:
    """Return the plants by name, where a user's list gets its classes' names and numbers."""
    if isinstance(plants, Mapping):
        named = {str(name): plant for name, plant in plants.items()}
        if len(named) < len(plants):
            raise ValueError(
                f"two keys of plants, among {list(plants)}, read the same as text; rename one"
            )
        return named
    if not isinstance(plants, Iterable):
        if not isinstance(plants, Machine):
            require(plants, LTSIPlant, "plants")
        return {type(plants).__name__: plants}
    return {f"{type(plant).__name__} {i}": plant for i, plant in enumerate(plants)}


def _points(
    curves: list[_Curve],
    variants: Mapping[float | None, Specification],
    executor: Executor | None,
    progress: bool | None,
) -> Iterator[SweepPoint]:
    """Run the jobs of all `curves` for each variant of the goals, and yield the table's rows."""
    jobs: dict[Any, Job] = {}
    for i, (name, plant, _, full_state, jobs_of_curve) in enumerate(curves):
        jobs[name, full_state] = partial(centralized_cost, plant, state_feedback=full_state)
        jobs |= {
            (i, radius, bound): partial(job, **specification.arguments())
            for radius, job in jobs_of_curve
            for bound, specification in variants.items()
        }
    results = {}
    with (
        progress_bar(len(jobs), progress, "sweep") as advance,
        closing(_run(jobs, executor)) as run,
    ):
        for key, result in run:
            results[key] = result
            advance("")
    for i, (name, _, method, full_state, jobs_of_curve) in enumerate(curves):
        lowest = as_cost(results[name, full_state])
        for (radius, _), bound in itertools.product(jobs_of_curve, variants):
            result = results[i, radius, bound]
            design, error = (None, result) if isinstance(result, Exception) else (result, None)
            yield SweepPoint(name, method, radius, lowest, design, error, bound)


def _run(
    jobs: Mapping[Any, Job], executor: Executor | None
) -> Generator[tuple[Any, Any], None, None]:
    """Return the key and outcome of each job, as they finish. Closing it cancels the rest."""
    if executor is None:
        yield from ((key, _outcome(job)) for key, job in jobs.items())
        return
    futures: dict[Future[Any], Any] = {}
    try:
        for key, job in jobs.items():
            futures[executor.submit(_outcome, job)] = key
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


def _outcome(job: Job) -> Any:
    try:
        return job()
    except _REFUSALS as error:
        error.__context__ = None  # with the traceback, it would keep the work arrays alive
        return error.with_traceback(None)

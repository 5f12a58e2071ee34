"""Run a sweep, here or on an executor."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from functools import partial
from typing import Any

from lsi.arguments import as_integer, require
from lsi.errors import InfeasibleError, NumericalError, TooLargeError
from lsi.parameterizations.base import Parameterization
from lsi.parameterizations.design import Design
from lsi.parameterizations.state_feedback import StateFeedbackParameterization
from lsi.parameterizations.system_level import SLParameterization
from lsi.plants.centralized import centralized_cost
from lsi.plants.plant import LTSIPlant
from lsi.studies.table import Sweep, SweepPoint, as_cost


def sweep(
    plants: LTSIPlant | Sequence[LTSIPlant] | Mapping[Any, LTSIPlant],
    extents: Iterable[int] | None = None,
    *,
    parameter_extents: Iterable[int] | None = None,
    parameterizations: type[Parameterization]
    | Sequence[type[Parameterization]] = SLParameterization,
    executor: Executor | None = None,
    progress: bool | None = None,
    **request: Any,
) -> Sweep:
    """Synthesize for every plant, parameterization and extent.

    A point that is infeasible, fails its checks or is too large stays in the table, with its error.

    Parameters
    ----------
    plants : LTSIPlant, sequence, or mapping from name to plant
    extents, parameter_extents : iterable of int
        The radii to try; give one of the two.
    parameterizations : class or sequence of classes
    executor : concurrent.futures.Executor, optional
        Where to compute the points. For Dask, pass ``client.get_executor()``.
    progress : bool, optional
        Whether to show a progress bar. By default, in a terminal after the first second.
    **request
        Further arguments of ``synthesize``, such as ``horizon``.

    Examples
    --------
    >>> table = lsi.sweep(lsi.plants.SecondOrderChain(), extents=[2, 3, 4])
    >>> table["cost"].round(3), table[0].status
    (array([   inf, 31.729, 31.453]), 'infeasible')
    """
    from tqdm import tqdm

    if (extents is None) == (parameter_extents is None):
        raise ValueError("give exactly one of extents and parameter_extents")
    swept, radii = (
        ("extent", extents) if extents is not None else ("parameter_extent", parameter_extents)
    )
    if not isinstance(radii, Iterable):
        raise TypeError(f"{swept}s must be a collection, such as range(5), not {radii!r}")
    radii = [as_integer(radius, f"an entry of {swept}s", minimum=0) for radius in radii]
    kinds = [parameterizations] if isinstance(parameterizations, type) else list(parameterizations)
    curves = [(name, kind(plant)) for name, plant in _named(plants).items() for kind in kinds]
    if not (curves and radii):
        raise ValueError(f"nothing to sweep: plants, parameterizations or {swept}s is empty")

    jobs: dict[Any, Callable[[], Any]] = {}
    for i, (name, method) in enumerate(curves):
        full_state = isinstance(method, StateFeedbackParameterization)
        jobs[name, full_state] = partial(centralized_cost, method.plant, state_feedback=full_state)
        jobs |= {(i, r): partial(method.synthesize, **{swept: r}, **request) for r in radii}
    hidden = None if progress is None else not progress
    with tqdm(total=len(jobs), disable=hidden, delay=0 if progress else 1, leave=False) as bar:
        results = {}
        for key, result in _run(jobs, executor):
            results[key] = result
            bar.update()

    points = []
    for i, (name, method) in enumerate(curves):
        bound = as_cost(results[name, isinstance(method, StateFeedbackParameterization)])
        for radius in radii:
            result = results[i, radius]
            outcome = (result, None) if isinstance(result, Design) else (None, result)
            points.append(SweepPoint(name, method.name, radius, bound, *outcome))
    return Sweep(tuple(points), swept)


def _named(plants: Any) -> dict[str, LTSIPlant]:
    if isinstance(plants, Mapping):
        return {str(name): plant for name, plant in plants.items()}
    if not isinstance(plants, Iterable):
        require(plants, LTSIPlant, "plants")
        return {type(plants).__name__: plants}
    return {f"{type(plant).__name__} {i}": plant for i, plant in enumerate(plants)}


def _run(
    jobs: Mapping[Any, Callable[[], Any]], executor: Executor | None
) -> Iterator[tuple[Any, Any]]:
    """The key and outcome of each job, as they finish."""
    if executor is None:
        yield from ((key, _outcome(job)) for key, job in jobs.items())
        return
    futures = {executor.submit(_outcome, job): key for key, job in jobs.items()}
    try:
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


def _outcome(job: Callable[[], Any]) -> Any:
    try:
        return job()
    except (InfeasibleError, NumericalError, TooLargeError) as error:
        error.__context__ = None  # with the traceback, it would keep the work arrays alive
        return error.with_traceback(None)

"""Export a controller or a machine to MATLAB."""

import io
from operator import attrgetter
from typing import Any

import numpy as np

from lsi.controllers.controller import Controller
from lsi.controllers.law import OpenController, layouts_of, open_controller
from lsi.controllers.wiring import stacked_gains
from lsi.export.atomic import PathLike, write_whole
from lsi.plants.machine import Machine, finite_plant, sites_of
from lsi.plants.parts import SIGNALS
from lsi.spatial.box import box_of
from lsi.spatial.folding import fold_onto_sites
from lsi.spatial.graph import Graph
from lsi.spatial.sites import PerSite, Sites


def export_mat(controller: Any, path: PathLike) -> None:
    """Write the taps of a controller, or the matrices of a machine, to a MATLAB ``.mat`` file.

    A `Design` or a `Tuned` result stands for its controller. Row k of the variable ``offsets`` is
    the offset of the taps ``A(:,:,k)``, ``B(:,:,k)``, ``C(:,:,k)`` and ``D(:,:,k)``. ``dt`` is the
    sampling time, or -1 if there is none, and ``state_feedback`` is 1 if the controller reads x.

    A machine's controller has the taps ``A(:,:,k,law(i,j))`` and so on at site (i, j), where
    ``law`` is 0 at an absent site. A machine gives its nine blocks as sparse matrices, with the
    present sites in row-major order. Both also have ``mask`` and ``boundary``. A controller with
    limits adds ``u_limits``, ``step_limits`` and ``anti_windup``.

    On a graph, a controller too gives the sparse matrices of its `to_control`. In place of ``mask``
    and ``boundary`` stand ``graph``, and any ``owners_u``, ``owners_y`` and so on, counted from 1.
    """
    import scipy.io

    if isinstance(controller, Machine):
        plant = finite_plant(controller)
        variables = _of_sites(sites_of(controller))
        for name, signals in SIGNALS.items():
            rows, columns = (plant.layout(signal).stacked for signal in signals)
            variables[name] = plant.matrices[name][rows][:, columns]
        variables["dt"] = -1.0 if controller.dt is True else controller.dt
    else:
        variables = _of_controller(open_controller(controller))
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables)
    write_whole(path, stream.getvalue())


def _of_controller(controller: OpenController) -> dict[str, Any]:
    """Return the MATLAB variables of any controller, with its sites and its limits."""
    laws = controller.laws
    limits = controller.limits
    dt = controller.linear.dt or (limits.dt if limits else None)
    sites = controller.sites
    if sites and not sites.offsets_add:
        variables = _of_sites(sites) | _of_whole(laws, sites, dt)
    elif sites:
        variables = _of_laws(laws, sites.dimension, dt) | _of_sites(sites)
        variables["law"] = sites.scattered(laws.which[:, None] + 1.0)[..., 0]
    else:
        variables = _of_laws(laws, laws[0].dimension or 1, dt)
        variables |= {name: variables[name][..., 0] for name in "ABCD"}
    if limits:
        gains = limits.anti_windup
        bounds = [limits.u, limits.change]
        if sites and sites.owners:
            bounds = list(map(layouts_of(laws[0], sites)[1].shown, bounds))
        variables["u_limits"], variables["step_limits"] = bounds
        variables["anti_windup"] = gains[0] if gains.is_uniform else np.stack(list(gains), axis=-1)
    return variables


def _of_laws(laws: PerSite[Controller], dimension: int, dt: float | None) -> dict[str, Any]:
    """Return the taps of A, B, C and D, each with the axes (row, column, offset, law)."""
    offsets, taps = stacked_gains(laws, dimension)
    m, p = laws.kinds[0].shape
    T = taps.transpose(2, 3, 1, 0)
    return {
        "offsets": offsets.astype(float),
        "dt": dt or -1.0,
        "state_feedback": float(laws.kinds[0].state_feedback),
        **{"A": T[m:, p:], "B": T[m:, :p], "C": T[:m, p:], "D": T[:m, :p]},
    }


def _of_whole(laws: PerSite[Controller], sites: Sites, dt: float | None) -> dict[str, Any]:
    """Return the sparse A, B, C and D of the whole controller, as in its `to_control`."""
    A, B, C, D = (fold_onto_sites(laws.map(attrgetter(name)), sites) for name in "ABCD")
    y, u = (layout.stacked for layout in layouts_of(laws[0], sites))
    return {
        "dt": dt or -1.0,
        "state_feedback": float(laws[0].state_feedback),
        **{"A": A, "B": B[:, y], "C": C[u], "D": D[u][:, y]},
    }


def _of_sites(sites: Sites) -> dict[str, Any]:
    """Return the variables that describe the sites.

    `boundary` has one row for each axis, with the rules of its two ends.
    """
    if isinstance(sites, Graph):
        owners = {f"owners_{signal}": numbers + 1.0 for signal, numbers in sites.owners.items()}
        return {"graph": sites.weights.T, **owners}
    ends = np.array(box_of(sites).ends, dtype=object)
    return {"mask": sites.mask, "boundary": ends}

"""Waves on strings and membranes, and masses that are joined by springs."""

from typing import Any

from lsi._base.arguments import as_positive, as_real
from lsi.plants.channels import standard_channels
from lsi.plants.models.differences import laplacian
from lsi.plants.plant import LTSIPlant


class Wave(LTSIPlant):
    """A string with the state [p; v], displacement and velocity.

    It is stepped by symplectic Euler::

        v+ = (1 - damping) v + courant^2 laplacian(p) + u + w_u,    p+ = p + v+,    y = p + w_y

    Parameters
    ----------
    courant : float
        The Courant number: wave speed times time step over spacing.
    damping : float
        The share of velocity lost in one step.
    **channels
        Weights and noise levels, as for `standard_channels`.
    """

    _axes = 1

    def __init__(self, courant: float = 0.5, damping: float = 0.0, **channels: Any) -> None:
        self.courant = as_positive(courant, "courant", or_zero=True)
        self.damping = as_real(damping, "damping")
        pull = self.courant**2 * laplacian(self._axes)
        keep = 1 - self.damping
        A = [[1 + pull, keep], [pull, keep]]
        super().__init__(**standard_channels(A, B2=[1, 1], C2=[1, 0], **channels))


class Wave2D(Wave):
    """The `Wave` on a square lattice, a membrane, with the same parameters."""

    _axes = 2


class MassSpringChain(LTSIPlant):
    """Masses on a line, each tied to its two neighbours.

    With the position p in m, the speed v in m/s, and forces in N::

        dp/dt = v,    mass dv/dt = stiffness laplacian(p) - damping v + u + w_u,    y = p + w_y

    Parameters
    ----------
    mass : float
        In kg.
    stiffness : float
        Of each spring, in N/m.
    damping : float
        Against the ground, in N s/m.
    dt : float
        The sampling time, in s.
    method : str
        As for `LTSIPlant.from_continuous`. With "zoh" the plant is for `tune`; the others allow
        ``synthesize`` too.
    **channels
        Weights and noise intensities, as for `standard_channels`.
    """

    def __init__(
        self,
        mass: float = 1.0,
        stiffness: float = 100.0,
        damping: float = 0.2,
        dt: float = 0.02,
        *,
        method: str = "zoh",
        **channels: Any,
    ) -> None:
        self.mass = m = as_positive(mass, "mass")
        self.stiffness = as_positive(stiffness, "stiffness", or_zero=True)
        self.damping = as_positive(damping, "damping", or_zero=True)
        defaults: dict[str, Any] = {"state_weight": [10, 1], "input_weight": 0.1}
        defaults |= {"actuator_noise": 0.15, "sensor_noise": 0.00015}
        defaults["names"] = {"x": ["position", "speed"], "u": ["force"], "y": ["position"]}
        A = [[0, 1], [self.stiffness / m * laplacian(1), -self.damping / m]]
        model = standard_channels(A, B2=[0, 1 / m], C2=[1, 0], **defaults | channels)
        super().__init__(LTSIPlant.from_continuous(**model, dt=dt, method=method))

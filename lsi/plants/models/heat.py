"""The discretized heat equation."""

from typing import Any

from lsi._base.arguments import as_positive, as_real
from lsi.plants.channels import standard_channels
from lsi.plants.plant import LTSIPlant
from lsi.spatial.spatial_tf import shift


class HeatRod(LTSIPlant):
    """A rod with a heater and a thermometer at each site.

    Its temperature follows::

        x+ = (1 - loss) x + diffusion laplacian(x) + u + w_u,    y = x + w_y

    On a machine, "free" ends are insulated, and open or "fixed" ones are held at zero.

    Parameters
    ----------
    diffusion : float
        The Fourier number: diffusivity times time step over spacing squared.
    loss : float
        The share of heat lost to the surroundings in one step.
    **channels
        Weights and noise levels, as for `standard_channels`.
    """

    def __init__(self, diffusion: float = 0.25, loss: float = 0.0, **channels: Any) -> None:
        self.diffusion = as_positive(diffusion, "diffusion", or_zero=True)
        self.loss = as_real(loss, "loss")
        A = 1 - self.loss + self.diffusion * (shift(1) - 2 + shift(-1))
        super().__init__(**standard_channels(A, B2=1, C2=1, **channels))

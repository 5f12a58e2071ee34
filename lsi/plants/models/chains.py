"""Chains of sites that grow by themselves and push their two neighbours."""

from typing import Any

from lsi._base.arguments import as_real
from lsi.plants.channels import standard_channels
from lsi.plants.plant import LTSIPlant
from lsi.spatial.spatial_tf import SpatialTF, shift


def _sigma(alpha: float, kappa: float) -> SpatialTF:
    return alpha * (1 + kappa * (shift(1) + shift(-1)))


class SecondOrderChain(LTSIPlant):
    """The paper's plant.

    With ``sigma = alpha (1 + 2 kappa cos(theta))``::

        x1+ = beta x1 + x2,    x2+ = sigma x2 + u + w_u,    y = x1 + w_y

    Parameters
    ----------
    alpha, beta : float
        The growth rates of x2 and x1.
    kappa : float
        The strength of the coupling.
    **channels
        Weights and noise levels, as for `standard_channels`.
    """

    def __init__(
        self, alpha: float = 1.5, kappa: float = 0.8, beta: float = 1.0, **channels: Any
    ) -> None:
        self.alpha = as_real(alpha, "alpha")
        self.kappa = as_real(kappa, "kappa")
        self.beta = as_real(beta, "beta")
        A = [[self.beta, 1], [0, _sigma(self.alpha, self.kappa)]]
        super().__init__(**standard_channels(A, B2=[0, 1], C2=[1, 0], **channels))


class FirstOrderChain(LTSIPlant):
    """The state-feedback benchmark ``x+ = sigma x + u + w``, with ``y = x`` and ``zeta = [x; u]``.

    Parameters
    ----------
    alpha, kappa : float
        They set ``sigma = alpha (1 + 2 kappa cos(theta))``.
    """

    def __init__(self, alpha: float = 1.5, kappa: float = 0.8) -> None:
        self.alpha = as_real(alpha, "alpha")
        self.kappa = as_real(kappa, "kappa")
        super().__init__(A=_sigma(self.alpha, self.kappa), B1=1, B2=1, C1=[1, 0], C2=1, D12=[0, 1])

"""Adaptive optics."""

import numpy as np

from lsi._base.arguments import as_positive, as_steps
from lsi.plants.models.differences import laplacian, slopes
from lsi.plants.plant import LTSIPlant, parts_of
from lsi.spatial.spatial_tf import shift


class DeformableMirror(LTSIPlant):
    """A square array of actuators that cancels the phase of turbulent air.

    Phases are in rad. Wind carries the turbulence along the first axis, and the mirror takes its
    commanded shape within one frame::

        turbulence+ = keep ((1 - c) turbulence + c turbulence_upwind) + w,    c = wind dt / pitch
        residual = turbulence - (shape + coupling (sum of the four neighbours' shapes))

    A site measures the two slopes of the residual. On a machine, a slope towards an absent site
    does not exist, and counts as a dead measurement. The cost weighs u and the whole residual,
    including its piston, which no slope shows. This plant is for `tune`.

    Parameters
    ----------
    coupling : float
        The share of an actuator's stroke that appears at each neighbour.
    wind, pitch : float
        The wind speed in m/s, and the spacing of the actuators, projected on the sky, in m.
    delay : float
        From a frame to the command that answers it, in s: a multiple of `dt`.
    dt : float
        The time of one frame, in s.
    turbulence, coherence_time : float
        The standard deviation of the phase without wind, in rad, and the time in s over which it
        fades: ``keep = exp(-dt / coherence_time)``.
    sensor_noise : float
        The standard deviation of one slope, in rad per site.
    input_weight : float
        The factor on u in the cost.
    """

    def __init__(
        self,
        coupling: float = 0.2,
        wind: float = 20.0,
        pitch: float = 0.2,
        delay: float = 0.001,
        dt: float = 0.001,
        *,
        turbulence: float = 1.0,
        coherence_time: float = 0.1,
        sensor_noise: float = 0.1,
        input_weight: float = 0.03,
    ) -> None:
        self.coupling = as_positive(coupling, "coupling", or_zero=True)
        dt = as_positive(dt, "dt")
        self.wind = as_positive(wind, "wind", or_zero=True)
        self.pitch = as_positive(pitch, "pitch")
        self.delay = as_positive(delay, "delay", or_zero=True)
        c = self.wind * dt / self.pitch
        if c > 1:
            raise ValueError(f"wind crosses {c:.3g} sites in a frame, above 1; use a shorter dt")
        keep = np.exp(-dt / as_positive(coherence_time, "coherence_time"))
        gust = as_positive(turbulence, "turbulence") * np.sqrt(1 - keep**2)
        air, shape = np.eye(2)[:, None]
        residual = air - (1 + self.coupling * (laplacian(2) + 4)) * shape
        names = {"x": ["turbulence", "shape"], "u": ["command"], "y": ["slope 0", "slope 1"]}
        names |= {"w": ["gust", "noise 0", "noise 1"], "zeta": ["residual", "command"]}
        mirror = LTSIPlant(
            A=[[keep * (1 - c + c * shift((1, 0))), 0], [0, 0]],
            B1=gust * air.T @ np.eye(1, 3),
            B2=shape.T,
            C1=[[residual], [0 * air]],
            C2=slopes(2) @ residual,
            D12=[0, as_positive(input_weight, "input_weight", or_zero=True)],
            D21=as_positive(sensor_noise, "sensor_noise", or_zero=True) * np.eye(2, 3, 1),
            dt=dt,
            names=names,
        )
        mirror = mirror.delayed(inputs=as_steps(delay, dt, "delay"))
        super().__init__(parts_of(mirror).noted(needs=((0, (1, 0)), (1, (0, 1)))))

"""Optimal controllers for chains and grids of coupled sites that talk only to their neighbours.

Five classes are the core:

- `SpatialTF` is a transfer function in time and space.
- `LTSIPlant` is a plant whose sites are all alike. Subclass it for your own.
- `SLParameterization` and `IOParameterization` are two ways to write all its stable closed loops.
- `ModelMatchingProblem` is the H2 problem to which both reduce.

`tune` finds small controllers for a real `Machine`, `verify` and `simulate` judge any loop, and
`export_c` writes the code of each site.
"""

from lsi import plants, testing
from lsi.analysis.centralized import centralized_cost
from lsi.analysis.norms.peaks import Peak
from lsi.analysis.report import Verification
from lsi.analysis.simulation import Simulation, simulate
from lsi.analysis.verification import verify
from lsi.controllers.controller import Controller
from lsi.controllers.limited import LimitedController
from lsi.controllers.links import Links
from lsi.controllers.machine import MachineController
from lsi.controllers.runner import Runner
from lsi.errors import (
    FileFormatError,
    InfeasibleError,
    NumericalError,
    TooLargeError,
    UnstableError,
)
from lsi.export.c.export import export_c
from lsi.export.files import load, save
from lsi.export.matlab import export_mat
from lsi.goals.disk_margin import DiskMargin
from lsi.goals.goal import Goal
from lsi.goals.h2 import H2
from lsi.goals.hinf import Hinf
from lsi.goals.l1 import L1
from lsi.goals.spectral_radius import SpectralRadius
from lsi.plants.channels import standard_channels
from lsi.plants.collections import spread
from lsi.plants.machine import Machine
from lsi.plants.plant import LTSIPlant
from lsi.spatial.matrix_tf import MatrixTF
from lsi.spatial.spatial_tf import SpatialTF, shift, z
from lsi.spatial.storage.state_space import StateSpace
from lsi.studies.plots import (
    plot_gain,
    plot_poles,
    plot_response,
    plot_simulation,
    plot_site_costs,
    plot_site_gains,
)
from lsi.studies.sweep import sweep
from lsi.studies.table import Sweep, SweepPoint
from lsi.synthesis.affine_family import AffineFamily
from lsi.synthesis.design import Design
from lsi.synthesis.input_output import IOParameterization
from lsi.synthesis.maps import Map, Responses
from lsi.synthesis.model_matching import ModelMatchingProblem, ModelMatchingSolution
from lsi.synthesis.nrf import NRFParameterization
from lsi.synthesis.parameterization import Parameterization
from lsi.synthesis.realization import Recursion
from lsi.synthesis.state_feedback import StateFeedbackParameterization
from lsi.synthesis.system_level import SLParameterization
from lsi.tuning.anti_windup import with_limits
from lsi.tuning.tune import Tuned, tune

__all__ = [
    "H2",
    "L1",
    "AffineFamily",
    "Controller",
    "Design",
    "DiskMargin",
    "FileFormatError",
    "Goal",
    "Hinf",
    "IOParameterization",
    "InfeasibleError",
    "LTSIPlant",
    "LimitedController",
    "Links",
    "Machine",
    "MachineController",
    "Map",
    "MatrixTF",
    "ModelMatchingProblem",
    "ModelMatchingSolution",
    "NRFParameterization",
    "NumericalError",
    "Parameterization",
    "Peak",
    "Recursion",
    "Responses",
    "Runner",
    "SLParameterization",
    "Simulation",
    "SpatialTF",
    "SpectralRadius",
    "StateFeedbackParameterization",
    "StateSpace",
    "Sweep",
    "SweepPoint",
    "TooLargeError",
    "Tuned",
    "UnstableError",
    "Verification",
    "centralized_cost",
    "export_c",
    "export_mat",
    "load",
    "plants",
    "plot_gain",
    "plot_poles",
    "plot_response",
    "plot_simulation",
    "plot_site_costs",
    "plot_site_gains",
    "save",
    "shift",
    "simulate",
    "spread",
    "standard_channels",
    "sweep",
    "testing",
    "tune",
    "verify",
    "with_limits",
    "z",
]

"""`LTSIPlant`, `Machine`, and the ready-made models.

Start at `plant`. Its builders are in `conversion`, `variants` and `integral_action`, and work on
the `parts` of a plant. A `machine` puts plants on finitely many sites, with their `faults`.
"""

from lsi.plants.models.chains import FirstOrderChain, SecondOrderChain
from lsi.plants.models.heat import HeatRod
from lsi.plants.models.mirror import DeformableMirror
from lsi.plants.models.paper_machine import PaperMachine
from lsi.plants.models.swing import Swing, Swing2D
from lsi.plants.models.vehicles import CruiseControl, Platoon
from lsi.plants.models.waves import MassSpringChain, Wave, Wave2D
from lsi.plants.plant import LTSIPlant

__all__ = [
    "CruiseControl",
    "DeformableMirror",
    "FirstOrderChain",
    "HeatRod",
    "LTSIPlant",
    "MassSpringChain",
    "PaperMachine",
    "Platoon",
    "SecondOrderChain",
    "Swing",
    "Swing2D",
    "Wave",
    "Wave2D",
]

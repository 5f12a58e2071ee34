"""Plants: the base class and ready-made models."""

from lsi.plants.models.chains import FirstOrderChain, SecondOrderChain
from lsi.plants.models.cruise_control import CruiseControl
from lsi.plants.models.heat import HeatRod
from lsi.plants.models.mirror import DeformableMirror
from lsi.plants.models.paper_machine import PaperMachine
from lsi.plants.models.platoon import Platoon
from lsi.plants.models.springs import MassSpringChain
from lsi.plants.models.swing import Swing, Swing2D
from lsi.plants.models.wave import Wave, Wave2D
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

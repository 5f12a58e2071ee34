"""Plants: the base class and ready-made models."""

from lsi.plants.chains import FirstOrderChain, SecondOrderChain
from lsi.plants.heat import HeatRod
from lsi.plants.plant import LTSIPlant
from lsi.plants.platoon import Platoon
from lsi.plants.wave import Wave, Wave2D

__all__ = [
    "FirstOrderChain",
    "HeatRod",
    "LTSIPlant",
    "Platoon",
    "SecondOrderChain",
    "Wave",
    "Wave2D",
]

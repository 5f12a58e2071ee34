"""Plants: the base class and ready-made models."""

from lsi.plants.models.chains import FirstOrderChain, SecondOrderChain
from lsi.plants.models.heat import HeatRod
from lsi.plants.models.platoon import Platoon
from lsi.plants.models.wave import Wave, Wave2D
from lsi.plants.plant import LTSIPlant

__all__ = [
    "FirstOrderChain",
    "HeatRod",
    "LTSIPlant",
    "Platoon",
    "SecondOrderChain",
    "Wave",
    "Wave2D",
]

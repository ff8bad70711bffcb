"""Air data of an entry vehicle from flush pressure ports and an IMU, after Karlgaard."""

from jaxrecon.systems.airdata._database import AeroDatabase
from jaxrecon.systems.airdata._lander import example_setup
from jaxrecon.systems.airdata._loads import Firings, ImuRecord, Loads, Vehicle, aerodynamic_loads
from jaxrecon.systems.airdata._model import Record, Setup, build
from jaxrecon.systems.airdata._navigation import Navigation
from jaxrecon.systems.airdata._ports import NewtonianPressures, Ports, PressureTable
from jaxrecon.systems.airdata._prior import PriorAtmosphere
from jaxrecon.systems.airdata._reconstruct import Reconstruction, reconstruct
from jaxrecon.systems.airdata._sensors import air_data
from jaxrecon.systems.airdata._simulate import simulate_entry

__all__ = [
    "AeroDatabase",
    "Firings",
    "ImuRecord",
    "Loads",
    "Navigation",
    "NewtonianPressures",
    "Ports",
    "PressureTable",
    "PriorAtmosphere",
    "Reconstruction",
    "Record",
    "Setup",
    "Vehicle",
    "aerodynamic_loads",
    "air_data",
    "build",
    "example_setup",
    "reconstruct",
    "simulate_entry",
]

"""Air data of an entry vehicle from flush pressure ports and an IMU, after Karlgaard."""

from jaxrecon.physics.aero_database import AeroDatabase
from jaxrecon.physics.surface_pressure import NewtonianPressures, PressureTable
from jaxrecon.systems.airdata._faults import Faults
from jaxrecon.systems.airdata._lander import example_setup, example_tables
from jaxrecon.systems.airdata._loads import (
    AirDataVehicle,
    Firings,
    ImuSamples,
    Loads,
    aerodynamic_loads,
)
from jaxrecon.systems.airdata._model import AirDataRecord, Setup, build
from jaxrecon.systems.airdata._navigation import Navigation
from jaxrecon.systems.airdata._ports import Ports
from jaxrecon.systems.airdata._prior import PriorAtmosphere
from jaxrecon.systems.airdata._problem import air_data_problem, reconstruct
from jaxrecon.systems.airdata._result import Reconstruction
from jaxrecon.systems.airdata._sensors import air_data
from jaxrecon.systems.airdata._simulate import SimulatedEntry, simulate_entry

ImuRecord, Record, Vehicle = ImuSamples, AirDataRecord, AirDataVehicle

__all__ = [
    "AeroDatabase",
    "AirDataRecord",
    "AirDataVehicle",
    "Faults",
    "Firings",
    "ImuRecord",
    "ImuSamples",
    "Loads",
    "Navigation",
    "NewtonianPressures",
    "Ports",
    "PressureTable",
    "PriorAtmosphere",
    "Reconstruction",
    "Record",
    "Setup",
    "SimulatedEntry",
    "Vehicle",
    "aerodynamic_loads",
    "air_data",
    "air_data_problem",
    "build",
    "example_setup",
    "example_tables",
    "reconstruct",
    "simulate_entry",
]

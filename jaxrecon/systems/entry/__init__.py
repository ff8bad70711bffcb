"""A planet's atmosphere from the deceleration of a vehicle that enters it."""

from jaxrecon.physics.hydrostatics import profiles_from_density
from jaxrecon.systems.entry._aids import Aid, Altimeter, Barometer, Doppler, Locator, Thermometer
from jaxrecon.systems.entry._air import AirModel, ModelA, ModelB, ModelC
from jaxrecon.systems.entry._direct import DirectResult
from jaxrecon.systems.entry._imu import Strapdown
from jaxrecon.systems.entry._imu_record import ImuRecord, integrate_rates, make_imu_record
from jaxrecon.systems.entry._methods import (
    bayesian,
    direct,
    entry_problem,
    strapdown_bayesian,
    strapdown_direct,
    strapdown_problem,
)
from jaxrecon.systems.entry._problem import BayesianResult, EntryProblem
from jaxrecon.systems.entry._profile import Profile
from jaxrecon.systems.entry._record import AxialRecord, find_spikes, make_record
from jaxrecon.systems.entry._scenario import Airframe, Scenario
from jaxrecon.systems.entry._setup import Entry, EntryVehicle
from jaxrecon.systems.entry._signal import SensorNoise
from jaxrecon.systems.entry._simulate import simulate_entry

Record, Vehicle = AxialRecord, EntryVehicle

__all__ = [
    "Aid",
    "AirModel",
    "Airframe",
    "Altimeter",
    "AxialRecord",
    "Barometer",
    "BayesianResult",
    "DirectResult",
    "Doppler",
    "Entry",
    "EntryProblem",
    "EntryVehicle",
    "ImuRecord",
    "Locator",
    "ModelA",
    "ModelB",
    "ModelC",
    "Profile",
    "Record",
    "Scenario",
    "SensorNoise",
    "Strapdown",
    "Thermometer",
    "Vehicle",
    "bayesian",
    "direct",
    "entry_problem",
    "find_spikes",
    "integrate_rates",
    "make_imu_record",
    "make_record",
    "profiles_from_density",
    "simulate_entry",
    "strapdown_bayesian",
    "strapdown_direct",
    "strapdown_problem",
]

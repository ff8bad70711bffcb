"""A planet's atmosphere from the deceleration of a vehicle that enters it."""

from jaxrecon.systems.entry._aiding import Aid, Altimeter, Barometer, Doppler, Locator, Thermometer
from jaxrecon.systems.entry._air import ModelA, ModelB, ModelC
from jaxrecon.systems.entry._attitude import integrate_rates
from jaxrecon.systems.entry._bayesian import bayesian, entry_problem
from jaxrecon.systems.entry._direct import direct
from jaxrecon.systems.entry._hydrostatic import profiles_from_density
from jaxrecon.systems.entry._imu_record import ImuRecord, make_imu_record
from jaxrecon.systems.entry._profile import Profile
from jaxrecon.systems.entry._record import Record, make_record
from jaxrecon.systems.entry._setup import Entry, Vehicle
from jaxrecon.systems.entry._simulate import simulate_entry
from jaxrecon.systems.entry._strapdown import strapdown_bayesian, strapdown_problem
from jaxrecon.systems.entry._strapdown_direct import strapdown_direct
from jaxrecon.systems.entry._strapdown_setup import Strapdown

__all__ = [
    "Aid",
    "Altimeter",
    "Barometer",
    "Doppler",
    "Entry",
    "ImuRecord",
    "Locator",
    "ModelA",
    "ModelB",
    "ModelC",
    "Profile",
    "Record",
    "Strapdown",
    "Thermometer",
    "Vehicle",
    "bayesian",
    "direct",
    "entry_problem",
    "integrate_rates",
    "make_imu_record",
    "make_record",
    "profiles_from_density",
    "simulate_entry",
    "strapdown_bayesian",
    "strapdown_direct",
    "strapdown_problem",
]

"""The `entry` kind of case: an atmosphere from an entry vehicle's accelerometers."""

from jaxrecon.cases import Kind
from jaxrecon.cases.entry._examples import mars, neptune
from jaxrecon.cases.entry._lifting import lifting
from jaxrecon.cases.entry._load import load
from jaxrecon.cases.entry._schema import with_sensors
from jaxrecon.cases.entry._sensor_table import SensorTable
from jaxrecon.cases.entry._sensors import sensor_tables

__all__ = ["SensorTable"]


def __getattr__(name: str) -> Kind:
    """`KIND` is made on demand, since the packages that offer sensors import this one."""
    if name != "KIND":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    examples = {"entry": mars, "lifting": lifting, "neptune": neptune}
    return Kind(with_sensors(**sensor_tables()), load, ("bayesian", "direct"), examples)

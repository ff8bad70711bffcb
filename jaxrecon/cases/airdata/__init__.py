"""The `airdata` kind: atmosphere, winds and flow angles from flush pressures and an IMU."""

from jaxrecon.cases import Kind
from jaxrecon.cases.airdata._example import example
from jaxrecon.cases.airdata._load import load
from jaxrecon.cases.airdata._schema import AirDataCase

KIND = Kind(AirDataCase, load, ("hybrid", "fads", "sads"), {"airdata": example})

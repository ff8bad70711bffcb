"""The `orbit` kind of case: an Earth satellite's orbit from ground tracking."""

from jaxrecon.cases import Kind
from jaxrecon.cases.orbit._example import example
from jaxrecon.cases.orbit._load import load
from jaxrecon.cases.orbit._schema import OrbitCase

METHODS = ("tuned", "q-hat", "u-bar", "consider", "constant-q")
KIND = Kind(OrbitCase, load, METHODS, {"orbit": example}, table="orbit")

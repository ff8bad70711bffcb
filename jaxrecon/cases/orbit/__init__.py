"""The `orbit` kind of case: an Earth satellite's orbit from ground tracking."""

from jaxrecon.cases._kind import Kind
from jaxrecon.cases.orbit._example import example
from jaxrecon.cases.orbit._run import montecarlo, reconstruct, tune
from jaxrecon.cases.orbit._schema import OrbitCase
from jaxrecon.systems.orbit._model import METHODS

__all__ = ["KIND"]

KIND = Kind(
    schema=OrbitCase,
    methods=METHODS,
    reconstruct=reconstruct,
    tune=tune,
    montecarlo=montecarlo,
    examples={"orbit": example},
    table="orbit",
)

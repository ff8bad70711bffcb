"""The `thermosphere` kind: a density profile from drag over one or more perigee passes."""

from jaxrecon.cases import Kind
from jaxrecon.cases.thermosphere._example import example
from jaxrecon.cases.thermosphere._load import load
from jaxrecon.cases.thermosphere._schema import ThermosphereCase

KIND = Kind(ThermosphereCase, load, ("whole-pass", "argentiero"), {"thermosphere": example})

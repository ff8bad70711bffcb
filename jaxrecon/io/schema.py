"""What the schema of a kind of case is built from. Every value comes out in SI."""

from jaxrecon.io._case import Case, Checks, Example, SensorKeys
from jaxrecon.io._case_file import read_case
from jaxrecon.io._errors import quoted, suggestion
from jaxrecon.io._fields import (
    Choice,
    File,
    Origin,
    Quantity,
    Section,
    TableFile,
    Time,
    Unit,
    choose,
    fold,
)

__all__ = [
    "Case",
    "Checks",
    "Choice",
    "Example",
    "File",
    "Origin",
    "Quantity",
    "Section",
    "SensorKeys",
    "TableFile",
    "Time",
    "Unit",
    "choose",
    "fold",
    "quoted",
    "read_case",
    "suggestion",
]

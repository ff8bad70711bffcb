"""Case files: load one, run it, and write what the command line would."""

from jaxrecon.cases._commands import (
    demo,
    load_case,
    monte_carlo_case,
    reconstruct,
    tune_case,
    write_example,
)
from jaxrecon.cases._kinds import Kind, Loaded
from jaxrecon.cases._planet import PlanetSection
from jaxrecon.cases._shared_keys import slow_error
from jaxrecon.report import Result, Trials, Tuning

__all__ = [
    "Kind",
    "Loaded",
    "PlanetSection",
    "Result",
    "Trials",
    "Tuning",
    "demo",
    "load_case",
    "monte_carlo_case",
    "reconstruct",
    "slow_error",
    "tune_case",
    "write_example",
]

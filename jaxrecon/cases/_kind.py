"""For the kinds that do not yet give a `Problem`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxrecon.io.schema import Case, Checks, Example  # noqa: F401
from jaxrecon.report import Chart, Result, Trials, Tuning  # noqa: F401


@dataclass(frozen=True)
class Kind:
    schema: type[Case]
    methods: tuple[str, ...]
    reconstruct: Callable[[Any, str], Result]
    tune: Callable[[Any, str, bool], Tuning]
    montecarlo: Callable[..., Trials]
    examples: Mapping[str, Callable[[int], Example]]
    table: str = "profile"

"""What a kind of case is, and where kinds are found."""

import importlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from importlib import metadata

from numpy.typing import ArrayLike

from jaxrecon.io import InputError
from jaxrecon.io.schema import Case, Example
from jaxrecon.report import Result
from jaxrecon.studies import Fit, Problem, Solution

GROUP = "jaxrecon.kinds"
BUILT_IN = ("entry", "airdata", "thermosphere", "orbit")


@dataclass(frozen=True)
class Loaded:
    """What a kind makes of a case: the problem, and how to speak of its solution.

    Attributes:
        problem: For `tune`, with marks on the values to be fitted.
        report: The kind's checks, tables and charts. By default the result is the table of the
            outputs, with a diagnosis of the innovations.
        settings: From a fit to the case's keys that would state its values, by "table.key".
        units: Those of the free values, by name.
        scores: The outputs that a study scores, with units as for `Series.against`.
        axis: A label such as "Altitude [km]", and the values, along which they are scored.
        errors: The model's own errors to report beside those of the shared keys: a unit for each
            name in `Estimate.errors`.
        channels: The names of the channels of a sensor, or of such an error.
        smooth_inputs: Keys of `Data.inputs` that change smoothly in time, such as a track. A
            delayed sensor sees them as they were at its own moment.
        applied: The shared keys that the loader has itself applied, such as "range.bias". An
            error is still reported if the model has it as "range_bias" or "range_slow".
        warnings, notes: From reading the case, for the top of the report.
        tuning_notes: What `tune` assumed.
    """

    problem: Problem
    report: Callable[[Solution], Result] | None = None
    _: KW_ONLY
    settings: Callable[[Fit], Mapping[str, str | bool]] | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    scores: Mapping[str, str] = field(default_factory=dict)
    axis: tuple[str, ArrayLike] | None = None
    errors: Mapping[str, str] = field(default_factory=dict)
    channels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    smooth_inputs: Collection[str] = ()
    applied: Collection[str] = ()
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    tuning_notes: Sequence[str] = ()


@dataclass(frozen=True)
class Kind:
    """One kind of case. A package offers one as an entry point of the group `jaxrecon.kinds`.

    Attributes:
        schema: The keys of its case files.
        load: `load(case, method, command)` reads the data and checks their sense, raising
            `InputError`. The command is "reconstruct", "tune" or "montecarlo".
        methods: The default first.
        examples: By name, functions from a seed to a simulated case.
        table: The name of the main CSV file, without its ending.
    """

    schema: type[Case]
    load: Callable[..., Loaded]
    methods: tuple[str, ...]
    examples: Mapping[str, Callable[[int], Example]] = field(default_factory=dict)
    table: str = "profile"


class _Kinds(Mapping[str, Kind]):
    """Each kind is imported only when it is asked for. None can replace a built-in one."""

    def __getitem__(self, name: str) -> Kind:
        if name in BUILT_IN:
            return importlib.import_module(f"jaxrecon.cases.{name}").KIND
        point = metadata.entry_points(group=GROUP)[name]
        try:
            kind = point.load()
        except Exception as error:  # another package's import may fail in any way
            raise InputError(
                f"kind: {name} cannot be loaded from {point.value}: {error}"
            ) from error
        if not isinstance(kind, Kind):
            raise InputError(f"kind: {name} is offered by {point.value}, which is not a Kind")
        return kind

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*BUILT_IN, *sorted(metadata.entry_points(group=GROUP).names)]))

    def __len__(self) -> int:
        return sum(1 for _ in self)


KINDS = _Kinds()

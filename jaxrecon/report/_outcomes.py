"""What each command makes of a case: a result, a tuning, or a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxrecon.io._sheet import split_heading
from jaxrecon.io._units import column_name
from jaxrecon.report._page import Chart

if TYPE_CHECKING:
    import pandas as pd

    from jaxrecon.studies import Comparison, Diagnosis, Fit, Study

_LEAST_COVERAGE = 0.9


@dataclass(frozen=True)
class Result:
    """A reconstruction: its table, and what a reader needs in order to judge it."""

    table: xr.Dataset
    summary: Mapping[str, Any] = field(default_factory=dict)
    diagnosis: Diagnosis | None = None
    problems: Sequence[str] = ()  # reasons, beyond the diagnosis, not to trust the result
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()  # what was assumed
    charts: Sequence[Chart] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # shown, and NAME.csv
    files: Mapping[str, Callable[[Path], object]] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        """Whether the run passed all its checks."""
        return not self.problems and (self.diagnosis is None or bool(self.diagnosis.ok))

    @property
    def verdict(self) -> str:
        """Whether the result can be trusted, in plain words."""
        sentences = list(self.problems)
        if self.diagnosis is not None and not (sentences and self.diagnosis.ok):
            sentences.append(self.diagnosis.verdict)
        return " ".join(sentences) or "The run finished. This method has no innovations to check."

    def to_xarray(self) -> xr.Dataset:
        """The table, with each column's unit among its attributes."""
        return self.table

    def to_pandas(self) -> pd.DataFrame:
        """The table, indexed by its first column. Each name ends with its unit."""
        return self.table.to_dataframe()

    def __repr__(self) -> str:
        lines = [self.verdict, *(f"Warning: {warning}" for warning in self.warnings)]
        columns = [name for name in map(str, self.table.variables) if not name.endswith("_std")]
        rows = max(self.table.sizes.values(), default=0)
        return "\n".join([*lines, f"{rows} rows of {', '.join(columns)}"])


@dataclass(frozen=True)
class Tuning:
    """The noise that fits a case's data best, and the reconstruction that it gives."""

    fit: Fit
    result: Result
    settings: Mapping[str, str | bool] = field(default_factory=dict)  # by "table.key"
    units: Mapping[str, str] = field(default_factory=dict)  # of the fit's values, by name
    notes: Sequence[str] = ()

    @property
    def ok(self) -> bool:
        return bool(self.fit.converged) and self.result.ok

    @property
    def verdict(self) -> str:
        search = "The tuning converged." if self.fit.converged else self.fit.message
        return f"{search} {self.result.verdict}"

    def to_pandas(self) -> pd.DataFrame:
        """The tuned values, with their standard errors and units."""
        units = [self.units.get(name.partition("[")[0], "") for name in self.fit.names]
        return self.fit.to_pandas().assign(unit=units)

    def __repr__(self) -> str:
        return f"{self.fit.summary(diagnose=False)}\n{self.verdict}"


@dataclass(frozen=True)
class Trials:
    """A Monte Carlo study of a case."""

    study: Study | Comparison
    axis: tuple[str, ArrayLike] | None = None  # label and values along the scores' first axis
    units: Mapping[str, str] = field(default_factory=dict)  # of the scores, by name
    notes: Sequence[str] = ()
    charts: Sequence[Chart] = ()

    @property
    def studies(self) -> Mapping[str, Study]:
        return self.study if isinstance(self.study, Mapping) else {"": self.study}

    @property
    def problems(self) -> list[str]:
        """Failed runs, and bands that are too narrow beyond the study's own doubt."""
        problems = []
        for label, study in self.studies.items():
            start = f"With {label}, " if label else ""
            if len(study.failed):
                problems.append(f"{start}{len(study.failed)} of {study.runs} runs failed.")
            narrow = [
                f"{name} ({score.coverage.value:.0%})"
                for name, score in study.overall.items()
                if score.coverage.high < _LEAST_COVERAGE
            ]
            if narrow:
                problems.append(f"{start}the 95% bands too seldom hold {', '.join(narrow)}.")
        return [problem[0].upper() + problem[1:] for problem in problems]

    @property
    def ok(self) -> bool:
        return not self.problems

    @property
    def verdict(self) -> str:
        passed = f"No run failed, and no 95% band is shown to hold less than {_LEAST_COVERAGE:.0%}."
        return " ".join(self.problems) or passed

    def to_pandas(self) -> pd.DataFrame:
        """Each quantity's scores over the whole flight, with their intervals and units."""
        scores = self.study.to_pandas().reset_index()
        units = [self.units.get(name, "") for name in scores["quantity"]]
        scores.insert(scores.columns.get_loc("rmse"), "unit", units)
        return scores

    def to_xarray(self) -> xr.Dataset:
        """The scores at each point of the flight, along its time or its altitude, with units."""
        dataset = self.study.to_xarray()
        for quantity, unit in self.units.items():
            for name in (f"{quantity}_{score}" for score in ("rmse", "bias", "std")):
                for variable in {name, f"{name}_low", f"{name}_high"} & set(dataset):
                    dataset[variable].attrs["units"] = unit or "1"
        if self.axis is None:
            return dataset
        (label, unit), values = split_heading(self.axis[0]), np.asarray(self.axis[1])
        axis = column_name(label.lower(), unit)
        first = ["time", *(f"{name}_0" for name in self.units)]
        along = {name: axis for name in first if dataset.sizes.get(name) == len(values)}
        variables = {
            name: ([along.get(str(each), each) for each in array.dims], array.data, array.attrs)
            for name, array in dataset.items()
        }
        coords = {name: array for name, array in dataset.coords.items() if name not in along}
        coords[axis] = xr.DataArray(values, dims=axis, attrs={"units": unit, "long_name": label})
        return xr.Dataset(variables, coords, dataset.attrs)

    def __repr__(self) -> str:
        return f"{self.study}\n{self.verdict}"

"""The results of Monte Carlo studies."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jaxrecon.model._layout import checked_units
from jaxrecon.model._summary import attributes
from jaxrecon.studies import _storage
from jaxrecon.studies._statistics import (
    ChiSquare,
    Interval,
    Score,
    chi_square,
    paired_ratio,
    pointwise_score,
    pooled_score,
)
from jaxrecon.studies._text import Printable, listing, table
from jaxrecon.studies._trial import Key

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True)
class Totals:
    """All that a study remembers of its first `runs` runs; also the content of its file."""

    runs: int
    seed: int
    confidence: float
    time: np.ndarray | None
    sums: dict[Key, np.ndarray]
    kept: dict[Key, np.ndarray]
    witness: dict[Key, np.ndarray]  # what the first run gave, to recognise the trial on resuming

    @property
    def labels(self) -> list[str]:
        return [label for kind, label, _ in self.kept if kind == "ok"]

    def save(self, path: _storage.FilePath) -> None:
        groups = {"sums": self.sums, "kept": self.kept, "witness": self.witness}
        header = {"runs": self.runs, "seed": self.seed, "confidence": self.confidence}
        arrays = {
            f"{group}/{index}": array[: self.runs] if group == "kept" else array
            for group, members in groups.items()
            for index, array in enumerate(members.values())
        }
        if self.time is not None:
            arrays["time"] = self.time
        keys = {group: list(members) for group, members in groups.items()}
        _storage.write(path, "study", header | keys, arrays)

    @classmethod
    def load(cls, path: _storage.FilePath) -> Self:
        header, arrays = _storage.read(path, "study")
        groups = (
            {tuple(key): arrays[f"{group}/{index}"] for index, key in enumerate(header[group])}
            for group in ("sums", "kept", "witness")
        )
        return cls(
            header["runs"], header["seed"], header["confidence"], arrays.get("time"), *groups
        )


class Study(Printable):
    """One estimator's errors and consistency over many runs.

    Attributes:
        runs: How many runs were made, the failed ones included.
        seed: Run `i` drew from `jax.random.fold_in(jax.random.key(seed), i)`.
        confidence: The level of every interval and bound.
        time: The times of the steps, where they are known.
        failed: The indices of the runs that failed. They enter no statistic.
        records: Each `Trial.record` with the runs first, NaN for those that failed.
    """

    def __init__(self, totals: Totals, label: str = "") -> None:
        self._totals = Totals(
            totals.runs,
            totals.seed,
            totals.confidence,
            totals.time,
            *(
                {(kind, "", name): array for (kind, of, name), array in part.items() if of == label}
                for part in (totals.sums, totals.kept, totals.witness)
            ),
        )
        self.runs, self.seed = totals.runs, totals.seed
        self.confidence, self.time = totals.confidence, totals.time
        self.failed = np.flatnonzero(~totals.kept["ok", label, ""])
        self.records = _of_kind(self._totals.kept, "record")

    @cached_property
    def overall(self) -> dict[str, Score]:
        """The score of each quantity over all its entries."""
        products = _of_kind(self._totals.sums, "pooled")
        return {
            name: pooled_score(sums, products[name], self.runs - len(self.failed), self.confidence)
            for name, sums in _of_kind(self._totals.sums, "pointwise").items()
        }

    @cached_property
    def pointwise(self) -> dict[str, Score]:
        """The score of each quantity entry by entry, shaped like the quantity."""
        sums = _of_kind(self._totals.sums, "pointwise")
        return {name: pointwise_score(total, self.confidence) for name, total in sums.items()}

    @cached_property
    def chi_square(self) -> dict[str, ChiSquare]:
        """Each `Trial.chi_square` averaged over the runs, with its bounds."""
        sums = _of_kind(self._totals.sums, "chi_square")
        return {name: chi_square(pair[0], pair[1], self.confidence) for name, pair in sums.items()}

    @property
    def nees(self) -> ChiSquare | None:
        """The normalised estimation error squared of the whole state, step by step."""
        return self.chi_square.get("nees")

    @property
    def nis(self) -> ChiSquare | None:
        """The normalised innovation squared of all sensors, step by step."""
        return self.chi_square.get("nis")

    def save(self, path: _storage.FilePath) -> None:
        self._totals.save(path)

    @classmethod
    def load(cls, path: _storage.FilePath) -> Self:
        totals = Totals.load(path)
        if totals.labels != [""]:
            raise ValueError(f"{path} holds a comparison: read it with Comparison.load.")
        return cls(totals)

    def to_pandas(self, units: Mapping[str, str] | None = None) -> "pd.DataFrame":
        """The overall scores, one row for each quantity."""
        import pandas as pd

        rows = {
            name: _columns(score) | {"failed_runs": len(self.failed)}
            for name, score in self.overall.items()
        }
        frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")
        units = checked_units(units, ["time", *rows])
        return frame.assign(units=[units.get(name, "") for name in rows]) if units else frame

    def to_xarray(self, units: Mapping[str, str] | None = None) -> "xr.Dataset":
        """The pointwise scores as `NAME_rmse`, `NAME_rmse_low`, ..., and the runs' records."""
        import xarray as xr

        variables: dict[str, Any] = {"failed": ("run", ~self._totals.kept["ok", "", ""])}
        units = checked_units(units, ["time", *self.pointwise])
        for name, score in self.pointwise.items():
            for column, values in _columns(score).items():
                unit = units.get(name) if column.startswith(("rmse", "bias", "std")) else None
                axes = self._dimensions(name, values)
                variables[f"{name}_{column}"] = (axes, values, attributes(unit))
        for name, (mean, low, high, _) in self.chi_square.items():
            for suffix, values in {"": mean, "_low": low, "_high": high}.items():
                variables[name + suffix] = (self._dimensions(name, values), values)
        for name, values in self.records.items():
            axes = [f"{name}_record_{axis}" for axis in range(1, values.ndim)]
            variables[f"{name}_record"] = (("run", *axes), values)
        time = "time", self.time, attributes(units.get("time"))
        return xr.Dataset(
            variables,
            coords={} if self.time is None else {"time": time},
            attrs={"runs": self.runs, "seed": self.seed, "confidence": self.confidence},
        )

    def _dimensions(self, name: str, values: np.ndarray) -> list[str]:
        dimensions = [f"{name}_{axis}" for axis in range(np.ndim(values))]
        if self.time is not None and np.shape(values)[:1] == self.time.shape:
            dimensions[0] = "time"
        return dimensions

    def _failures(self) -> str:
        if not len(self.failed):
            return "none failed"
        return f"{len(self.failed)} FAILED and are left out (runs {listing(self.failed.tolist())})"

    def _summary(self) -> str:
        rows = [
            (name, s.rmse, f"{s.std:.4g}", f"{s.nees:.3f}", f"{s.coverage:.1%}")
            for name, s in self.overall.items()
        ]
        lines = [
            f"Study of {self.runs} runs, {self._failures()}; {self.confidence:.0%} intervals",
            table(("quantity", "RMSE", "reported std", "NEES", "in the 95% band"), rows),
        ]
        lines += [
            f"{name.upper()} per degree of freedom {test.average:.3f}, "
            f"within its bounds at {test.inside:.0%} of steps"
            for name, test in self.chi_square.items()
        ]
        lines += [
            f"{name}: median {np.nanmedian(values):.4g}"
            for name, values in self.records.items()
            if values.ndim == 1 and not np.isnan(values).all()
        ]
        return "\n".join(lines)


class Comparison(Printable, Mapping[str, Study]):
    """Several estimators on the same draws: a mapping from each one's label to its `Study`."""

    def __init__(self, totals: Totals) -> None:
        self._totals = totals
        self._studies = {label: Study(totals, label) for label in totals.labels}

    def __getitem__(self, label: str) -> Study:
        return self._studies[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    def ratio(self, label: str, baseline: str, name: str) -> Interval:
        """One estimator's RMSE over another's, in the runs where both succeeded.

        The draws are shared, so the interval is far tighter than the two RMSEs' own suggest.
        """
        labels = list(self)
        for given in (label, baseline):
            if given not in labels:
                raise KeyError(f"No estimator is labelled {given!r}; there are {labels}.")
        paired = _of_kind(self._totals.sums, "paired")
        if name not in paired:
            raise KeyError(f"{name!r} is not scored for every estimator; {list(paired)} are.")
        products = paired[name][labels.index(label), labels.index(baseline)]
        return paired_ratio(products, self._totals.confidence)

    def save(self, path: _storage.FilePath) -> None:
        self._totals.save(path)

    @classmethod
    def load(cls, path: _storage.FilePath) -> Self:
        totals = Totals.load(path)
        if totals.labels == [""]:
            raise ValueError(f"{path} holds a single study: read it with Study.load.")
        return cls(totals)

    def to_pandas(self, units: Mapping[str, str] | None = None) -> "pd.DataFrame":
        """The overall scores, one row for each estimator and quantity."""
        import pandas as pd

        frames = {label: self[label].to_pandas(own) for label, own in self._units(units).items()}
        return pd.concat(frames, names=["estimator"])

    def to_xarray(self, units: Mapping[str, str] | None = None) -> "xr.Dataset":
        """The studies' datasets along an `estimator` dimension."""
        import xarray as xr

        parts = [
            self[label].to_xarray(own).expand_dims(estimator=[label])
            for label, own in self._units(units).items()
        ]
        return xr.concat(parts, "estimator", join="outer")

    def _units(self, units: Mapping[str, str] | None) -> dict[str, dict[str, str]]:
        """By label, since the estimators need not score the same quantities."""
        known = {label: ["time", *study.overall] for label, study in self.items()}
        units = checked_units(units, dict.fromkeys(name for own in known.values() for name in own))
        return {label: {n: units[n] for n in own if n in units} for label, own in known.items()}

    def _summary(self) -> str:
        baseline = next(iter(self))
        paired = _of_kind(self._totals.sums, "paired")
        names = dict.fromkeys(name for study in self.values() for name in study.overall)
        rows = [
            (
                name,
                label,
                score.rmse,
                f"{self.ratio(label, baseline, name):.3f}"
                if name in paired and label != baseline
                else "-",
                f"{score.nees:.3f}",
                f"{score.coverage:.1%}",
            )
            for name in names
            for label, study in self.items()
            if (score := study.overall.get(name))
        ]
        header = ("quantity", "estimator", "RMSE", f"over {baseline}", "NEES", "in the 95% band")
        failures = [f"{label}: {s._failures()}" for label, s in self.items() if len(s.failed)]
        title = f"Comparison on {self._totals.runs} runs; {self._totals.confidence:.0%} intervals"
        return "\n".join([title, table(header, rows), *(failures or ["No run failed"])])


def _of_kind(arrays: Mapping[Key, np.ndarray], kind: str) -> dict[str, np.ndarray]:
    return {name: array for (its_kind, _, name), array in arrays.items() if its_kind == kind}


def _columns(score: Score) -> dict[str, Any]:
    columns = {
        field + suffix: value
        for field in ("rmse", "bias", "nees", "coverage")
        for suffix, value in zip(("", "_low", "_high"), getattr(score, field), strict=True)
    }
    return columns | {"std": score.std, "count": score.count}

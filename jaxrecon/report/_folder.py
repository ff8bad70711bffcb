"""The files that each command leaves in its folder."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxrecon.estimation import EstimationError
from jaxrecon.io._case import Case
from jaxrecon.io._outputs import Writer, check_destination, write_files
from jaxrecon.io._results import jsonable, versions, write_csv, write_json, write_result
from jaxrecon.report._outcomes import Result, Trials, Tuning
from jaxrecon.report._page import Chart, Page
from jaxrecon.report._studies import plot_coverage, plot_loss, plot_study

_SUBTITLES = {"reconstruct": "Reconstruction", "tune": "Tuning", "montecarlo": "Monte Carlo study"}


@dataclass(frozen=True)
class OutputFolder:
    """Where one command's run of one case goes. Its files appear together or not at all.

    Attributes:
        folder: It need not exist yet. One that is unfit raises `InputError` at once, not after
            the run.
        command: "reconstruct", "tune" or "montecarlo".
        case, method: What is run.
        table: The name of the main CSV file, without its ending.
    """

    folder: Path
    command: str
    case: Case
    method: str
    table: str = "profile"

    def __post_init__(self) -> None:
        names = ["report.html", "summary.json", "result.nc"]
        if self.command != "montecarlo":
            names.append(f"{self.table}.csv")
        check_destination(self.folder, names, self.case.origin.inputs)

    def write(self, outcome: Result | Tuning | Trials | EstimationError) -> None:
        """Write the report, the summary and the tables; for an error, the first two alone."""
        if isinstance(outcome, Result):
            self._write(*self._of_result(outcome))
        elif isinstance(outcome, Tuning):
            self._write_tuning(outcome)
        elif isinstance(outcome, Trials):
            self._write_trials(outcome)
        else:
            verdict = f"The run diverged, and there is no result. {outcome}"
            self._write(self._page(False, verdict), {}, {})

    @contextlib.contextmanager
    def checkpoint(self, seed: int, runs: int) -> Iterator[Path]:
        """A file that only the same study of the same inputs will find, removed once it is done."""
        study = (versions(), self.method, seed, runs, self.case.model_dump(warnings=False))
        digest = hashlib.sha256(repr(study).encode())
        for source in self.case.origin.inputs:
            with source.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        path = self.folder / f".resume-{digest.hexdigest()[:16]}.npz"
        is_new = not self.folder.exists()
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            yield path
            path.unlink(missing_ok=True)
        finally:
            if is_new and not any(self.folder.iterdir()):
                self.folder.rmdir()

    def _write_tuning(self, tuning: Tuning) -> None:
        fit = tuning.fit
        page, summary, files = self._of_result(tuning.result)
        values = tuning.to_pandas().reset_index()
        settings = _settings_text(tuning.settings)
        caption = "Every evaluation of the loss, the optimiser's trial steps included."
        page = replace(
            page,
            ok=tuning.ok,
            verdict=tuning.verdict,
            warnings=[*fit.inseparable, *page.warnings],
            notes=[*tuning.notes, *page.notes],
            charts=[Chart("Search", lambda ax: plot_loss(fit, ax=ax), caption), *page.charts],
            tables={"Tuned values": values, **page.tables},
            listings={"Settings for the case file": settings} if settings else {},
        )
        summary["tuning"] = {
            "status": fit.status,
            "converged": fit.converged,
            "evaluations": fit.evaluations,
            "initial_loss": fit.initial_loss,
            "loss": fit.loss,
            "values": fit.values,
            "std": fit.std,
            "settings": tuning.settings,
        }
        files |= {"tuned.csv": _csv(values), "fit.npz": partial(fit.save, posterior=False)}
        self._write(page, summary, files)

    def _write_trials(self, trials: Trials) -> None:
        scores = trials.to_pandas()
        shown = ["estimator", "quantity", "unit", "rmse", "rmse_low", "rmse_high", "std", "nees"]
        page = replace(
            self._page(trials.ok, trials.verdict),
            notes=trials.notes,
            charts=trials.charts or _study_charts(trials),
            tables={"Scores": scores.filter([*shown, "coverage", "coverage_low", "coverage_high"])},
        )
        first = next(iter(trials.studies.values()))
        summary = {
            "runs": first.runs,
            "seed": first.seed,
            "failed_runs": sorted({int(i) for s in trials.studies.values() for i in s.failed}),
            "scores": scores.to_dict("records"),
        }
        files = {"scores.csv": _csv(scores), "result.nc": self._netcdf(trials.to_xarray(), page)}
        self._write(page, summary, files)

    def _page(self, ok: bool, verdict: str) -> Page:
        subtitle = f"{_SUBTITLES[self.command]} of the {self.case.kind} kind, method {self.method}"
        return Page(self.case.title or self.case.path.name, subtitle, ok, verdict)

    def _of_result(self, result: Result) -> tuple[Page, dict[str, Any], dict[str, Writer]]:
        frames = {name: _with_index(frame) for name, frame in result.tables.items()}
        tables = {name.replace("_", " ").capitalize(): frame for name, frame in frames.items()}
        summary = dict(result.summary)
        if result.diagnosis is not None:
            tables = {"Innovation checks": _with_index(result.diagnosis.to_pandas()), **tables}
            summary["diagnosis"] = result.diagnosis.to_dict()
        page = replace(
            self._page(result.ok, result.verdict),
            warnings=result.warnings,
            notes=result.notes,
            charts=result.charts,
            figures=result.summary,
            tables=tables,
        )
        table = result.table
        axis = next(iter(table.sizes))
        columns = {str(n): table[n] for n in (*table.coords, *table) if table[n].dims == (axis,)}
        files: dict[str, Writer] = {
            f"{self.table}.csv": partial(write_csv, columns=columns),
            **{f"{name}.csv": _csv(frame) for name, frame in frames.items()},
            **result.files,
            "result.nc": self._netcdf(table, page),
        }
        return page, summary, files

    def _identity(self) -> dict[str, str]:
        case = self.case
        return {
            "command": self.command,
            "kind": case.kind,
            "title": case.title,
            "method": self.method,
        }

    def _netcdf(self, dataset: xr.Dataset, page: Page) -> Writer:
        attributes = self._identity() | {
            "case": self.case.origin.text,
            "status": "passed" if page.ok else "failed",
            "verdict": page.verdict,
            "warnings": "\n".join(page.warnings),
            "notes": "\n".join(page.notes),
        }
        return partial(write_result, dataset=dataset, attributes=attributes)

    def _write(self, page: Page, summary: Mapping[str, Any], files: Mapping[str, Writer]) -> None:
        html = replace(page, listings={**page.listings, "Case": self.case.origin.text}).html()
        names = [*files, "report.html", "summary.json"]
        head = versions() | self._identity() | {"ok": page.ok, "verdict": page.verdict}
        head |= {"warnings": page.warnings, "notes": page.notes, "files": names}
        content = head | {key: value for key, value in summary.items() if key not in head}
        writers: dict[str, Writer] = {
            **files,
            "report.html": lambda path: path.write_text(html, encoding="utf-8"),
            "summary.json": partial(write_json, content=content),  # last: it marks a whole set
        }
        inputs = self.case.origin.inputs
        write_files(self.folder, writers, inputs=inputs, set_aside=self._superseded(names))

    def _superseded(self, names: Sequence[str]) -> list[str]:
        """An earlier run's files, if this run would otherwise leave some of them among its own."""
        try:
            earlier = json.loads((self.folder / "summary.json").read_text(encoding="utf-8"))
            inputs = {path.resolve() for path in self.case.origin.inputs}
            present = {path.name for path in self.folder.iterdir() if path.resolve() not in inputs}
            files = [name for name in earlier["files"] if name in present]
            return files if set(files) - set(names) else []
        except (OSError, ValueError, KeyError, TypeError):
            return []


def _settings_text(settings: Mapping[str, Any]) -> str:
    """`"table.key": value` as lines of a case file."""
    tables: dict[str, list[str]] = {}
    for name, value in settings.items():
        table, _, key = name.rpartition(".")
        tables.setdefault(table, []).append(f"{key} = {json.dumps(jsonable(value))}")
    blocks = ([f"[{table}]"] * bool(table) + lines for table, lines in sorted(tables.items()))
    return "\n\n".join("\n".join(block) for block in blocks)


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    is_count = frame.index.name is None and frame.index.dtype.kind == "i"
    return frame if is_count else frame.reset_index()


def _csv(frame: pd.DataFrame) -> Writer:
    return partial(write_csv, columns={str(name): frame[name].to_numpy() for name in frame})


def _study_charts(trials: Trials) -> list[Chart]:
    """Error and coverage of each quantity that is scored along the study's axis."""

    def draw(name: str, count: int, panels: Sequence[Any]) -> None:
        along: dict[str, Any] = {}
        if trials.axis is not None and np.shape(trials.axis[1]) == (count,):
            along = {"against_label": trials.axis[0], "against": trials.axis[1]}
        plot_study(trials.study, name, ax=panels[0], unit=trials.units.get(name, ""), **along)
        plot_coverage(trials.study, name, ax=panels[1], **along)

    shapes = {
        name: np.shape(score.std)
        for study in trials.studies.values()
        for name, score in study.pointwise.items()
    }
    caption = "An honest estimator's actual error follows its reported sigma. Shading: intervals."
    return [
        Chart(name.replace("_", " ").capitalize(), partial(draw, name, shape[0]), caption, (1, 2))
        for name, shape in shapes.items()
        if shape and shape[0] > 1
    ]

"""Each command of the command line, as one call that serves every kind."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax

from jaxrecon.cases._kinds import KINDS, Loaded
from jaxrecon.cases._shared_keys import SharedKeys
from jaxrecon.estimation import Estimate, EstimationError
from jaxrecon.io import InputError
from jaxrecon.io.schema import Case, choose, read_case
from jaxrecon.report import OutputFolder, Result, Trials, Tuning
from jaxrecon.studies import Solution, diagnose

FilePath = str | os.PathLike[str]
_MAX_SEED = 2**32 - 1


def load_case(path: FilePath) -> Case:
    """Read and check a case file, or a folder's `case.toml`. Nothing in it is executed.

    Raises `InputError` with one line for each mistake.
    """
    return read_case(path, KINDS)


def reconstruct(
    case: Case | FilePath, out: FilePath | None = None, *, method: str | None = None
) -> Result:
    """Run a case. With `out`, write its report, table, summary and `result.nc` there."""
    with _running("reconstruct", case, out, method) as (case, loaded, keys, folder):
        result = _result(case, loaded, keys, keys.applied_to(loaded.problem).solve())
        if folder:
            folder.write(result)
    return result


def tune_case(
    case: Case | FilePath,
    out: FilePath | None = None,
    *,
    method: str | None = None,
    progress: bool = True,
) -> Tuning:
    """Find the noise levels that fit a case's data best, and reconstruct with them."""
    with _running("tune", case, out, method) as (case, loaded, keys, folder):
        solution = keys.applied_to(loaded.problem).solve(progress=progress)
        if solution.fit is None:
            raise InputError(f"kind: {case.kind} has nothing to tune in this case")
        result = _result(case, loaded, keys, solution)
        settings, units = keys.tuned(solution)
        own = loaded.settings(solution.fit) if loaded.settings else {}
        tuning = Tuning(
            solution.fit,
            result,
            {**own, **settings},
            {**loaded.units, **units},
            loaded.tuning_notes,
        )
        if folder:
            folder.write(tuning)
    return tuning


def monte_carlo_case(
    case: Case | FilePath,
    out: FilePath | None = None,
    *,
    runs: int = 100,
    seed: int = 0,
    method: str | None = None,
    progress: bool = True,
) -> Trials:
    """Score a case's estimator on simulated runs. With `out`, an interrupted study resumes."""
    if runs < 2:
        raise InputError(f"runs: must be at least 2, but is {runs}")
    _check_seed(seed)
    with (
        _running("montecarlo", case, out, method) as (case, loaded, keys, folder),
        folder.checkpoint(seed, runs) if folder else contextlib.nullcontext() as checkpoint,
    ):
        problem, scores = keys.simulated(loaded.problem), loaded.scores
        if not scores:
            shown = loaded.problem.solve().series
            scores = {name: unit for name, unit in shown.units.items() if name in shown.std}
        study = problem.monte_carlo(
            scores, runs=runs, seed=seed, checkpoint=checkpoint, progress=progress
        )
        notes = [*case.origin.notes, *loaded.warnings, *loaded.notes, *keys.study_notes()]
        axis = loaded.axis or ("Time [s]", problem.data.time)
        trials = Trials(study, axis, scores, notes)
        if folder:
            folder.write(trials)
    return trials


def write_example(kind: str, folder: FilePath, *, seed: int = 0) -> Path:
    """Write a simulated case, its data and `truth.csv`, and return the case's path.

    `kind` is a kind of case, or another of its examples such as "lifting".
    A file that is already there with other content is never replaced.
    """
    _check_seed(seed)
    examples: dict[str, Any] = {}
    for name in sorted(KINDS, key=lambda name: name != kind):  # the likeliest first
        examples = {**KINDS[name].examples, **examples}
        if kind in examples:
            break
    with jax.enable_x64(True):
        return examples[_chosen("example", kind, list(examples))](seed).write(Path(folder))


def demo(out: FilePath = "out/demo") -> Result:
    """Simulate an entry into `out` and reconstruct it there."""
    with jax.enable_x64(True):
        case = KINDS["entry"].examples["entry"](0).write(Path(out), set_aside=True)
    return reconstruct(case, out)


def _result(case: Case, loaded: Loaded, keys: SharedKeys, solution: Solution) -> Result:
    if loaded.report is not None:
        result = loaded.report(solution)
    else:
        found = solution.estimate
        diagnosis = diagnose(found, cures=False) if isinstance(found, Estimate) else None
        result = Result(solution.series.table(), diagnosis=diagnosis)
    if case.origin.dated and "time_s" in result.table.coords:
        result.table.attrs.setdefault("epoch", "2000-01-01T00:00:00")
    warnings = [*case.origin.notes, *loaded.warnings, *result.warnings, *solution.warnings]
    result = replace(
        result, warnings=list(dict.fromkeys(warnings)), notes=[*loaded.notes, *result.notes]
    )
    return keys.reported_in(result, solution)


def _chosen(key: str, given: str, names: Sequence[str]) -> str:
    try:
        return choose(given, names)
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None


def _check_seed(seed: int) -> None:
    if not 0 <= seed <= _MAX_SEED:
        raise InputError(f"seed: must be from 0 to {_MAX_SEED}, but is {seed}")


@contextlib.contextmanager
def _running(
    command: str, given: Case | FilePath, out: FilePath | None, method: str | None
) -> Iterator[tuple[Case, Loaded, SharedKeys, OutputFolder | None]]:
    """Load and check, hold float64 on for the run, and leave a report if it diverges."""
    with jax.enable_x64(True):
        case = given if isinstance(given, Case) else load_case(given)
        kind = KINDS[case.kind]
        method = _chosen("method", method or case.method or kind.methods[0], kind.methods)
        folder = None if out is None else OutputFolder(Path(out), command, case, method, kind.table)
        try:
            loaded = kind.load(case, method, command)
            yield case, loaded, SharedKeys(case, loaded, command), folder
        except InputError as error:
            raise InputError(*(_placed(problem, case) for problem in error.problems)) from error
        except EstimationError as error:
            if folder:
                folder.write(error)
            raise


def _placed(problem: str, case: Case) -> str:
    """A problem that starts with one of the case's keys gets the case's name before it."""
    start = re.match(r"(\w+)[.:]", problem)
    keys = [info.alias or name for name, info in type(case).model_fields.items()]
    is_file = problem.startswith(tuple(path.name for path in case.origin.inputs))
    return f"{case.path.name}: {problem}" if start and start[1] in keys and not is_file else problem

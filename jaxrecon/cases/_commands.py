"""Each command of the command line, as one call."""

import contextlib
import hashlib
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax

from jaxrecon.cases._fields import Case, choose, keys_of
from jaxrecon.cases._kind import EXAMPLES, Kind, Result, Trials, Tuning, load_kind
from jaxrecon.cases._loading import load_case
from jaxrecon.cases._writing import Output
from jaxrecon.estimation import EstimationError
from jaxrecon.io import InputError
from jaxrecon.io._outputs import Writer, check_destination, write_files
from jaxrecon.io._results import versions, write_csv

FilePath = str | os.PathLike[str]
_MAX_SEED = 2**32 - 1


def reconstruct(
    case: Case | FilePath, out: FilePath | None = None, *, method: str | None = None
) -> Result:
    """Run a case. With `out`, write its report, table, summary and `result.nc` there."""
    with _running("reconstruct", case, out, method) as (kind, case, method, output):
        result = _with_reading_notes(kind.reconstruct(case, method), case)
        if output:
            output.result(result)
    return result


def tune_case(
    case: Case | FilePath,
    out: FilePath | None = None,
    *,
    method: str | None = None,
    progress: bool = True,
) -> Tuning:
    """Find the noise levels that fit a case's data best, and reconstruct with them."""
    with _running("tune", case, out, method) as (kind, case, method, output):
        tuning = kind.tune(case, method, progress)
        tuning = replace(tuning, result=_with_reading_notes(tuning.result, case))
        if output:
            output.tuning(tuning)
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
        _running("montecarlo", case, out, method) as (kind, case, method, output),
        _checkpoint(output, seed, runs) as checkpoint,
    ):
        options = {"runs": runs, "seed": seed, "checkpoint": checkpoint, "progress": progress}
        trials = kind.montecarlo(case, method, **options)
        trials = replace(trials, notes=[*case._origin.notes, *trials.notes])
        if output:
            output.trials(trials)
    return trials


def write_example(kind: str, folder: FilePath, *, seed: int = 0) -> Path:
    """Write a simulated case, its data and `truth.csv`, and return the case's path.

    `kind` is a kind of case, or another of its examples such as "lifting".
    A file that is already there with other content is never replaced.
    """
    return _write_example(kind, Path(folder), seed, set_aside=False)


def demo(out: FilePath = "out/demo") -> Result:
    """Simulate an entry into `out` and reconstruct it there."""
    return reconstruct(_write_example("entry", Path(out), 0, set_aside=True), out)


def _write_example(name: str, folder: Path, seed: int, set_aside: bool) -> Path:
    name = _chosen("example", name, tuple(EXAMPLES))
    _check_seed(seed)
    check_destination(folder, ["case.toml", "truth.csv"])
    with jax.enable_x64(True):
        example = load_kind(EXAMPLES[name]).examples[name](seed)
    truth = {str(key): example.truth[key] for key in (*example.truth.coords, *example.truth)}
    writers: dict[str, Writer] = {
        file: partial(write_csv, columns=columns)
        for file, columns in {**example.tables, "truth.csv": truth}.items()
    }
    writers["case.toml"] = lambda path: path.write_text(example.case, encoding="utf-8")
    changed = [file for file, write in writers.items() if _differs(folder / file, write)]
    if changed and not set_aside:
        raise InputError(
            f"{folder / changed[-1]}: exists, and would be lost; choose another folder"
        )
    write_files(folder, writers, set_aside=changed)
    return folder / "case.toml"


def _differs(path: Path, write: Writer) -> bool:
    if not path.is_file():
        return False
    with tempfile.TemporaryDirectory() as scratch:
        write(fresh := Path(scratch) / path.name)
        return fresh.read_bytes() != path.read_bytes()


def _chosen(key: str, given: str, names: tuple[str, ...]) -> str:
    try:
        return choose(given, names)
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None


def _check_seed(seed: int) -> None:
    if not 0 <= seed <= _MAX_SEED:
        raise InputError(f"seed: must be from 0 to {_MAX_SEED}, but is {seed}")


def _with_reading_notes(result: Result, case: Case) -> Result:
    return replace(result, warnings=list(dict.fromkeys([*case._origin.notes, *result.warnings])))


@contextlib.contextmanager
def _running(
    command: str, given: Case | FilePath, out: FilePath | None, method: str | None
) -> Iterator[tuple[Kind, Case, str, Output | None]]:
    """Load and check, hold float64 on for the run, and leave a report if it diverges."""
    with jax.enable_x64(True):
        case = given if isinstance(given, Case) else load_case(given)
        kind = load_kind(case.kind)
        method = _chosen("method", method or case.method or kind.methods[0], kind.methods)
        output = None if out is None else Output(Path(out), command, case, method)
        if output:
            output.check()
        try:
            yield kind, case, method, output
        except InputError as error:
            raise InputError(*(_placed(problem, case) for problem in error.problems)) from error
        except EstimationError as error:
            if output:
                output.failure(str(error))
            raise


def _placed(problem: str, case: Case) -> str:
    """A problem that starts with one of the case's keys gets the case's name before it."""
    start = re.match(r"(\w+)[.:]", problem)
    is_key = start and start[1] in keys_of(type(case))
    is_file = problem.startswith(tuple(path.name for path in case._origin.inputs))
    return f"{case.path.name}: {problem}" if is_key and not is_file else problem


@contextlib.contextmanager
def _checkpoint(output: Output | None, seed: int, runs: int) -> Iterator[Path | None]:
    """A file that only the same study of the same inputs will find, removed once it is done."""
    if output is None:
        yield None
        return
    study = (versions(), output.method, seed, runs, output.case.model_dump(warnings=False))
    digest = hashlib.sha256(repr(study).encode())
    for source in output.case._origin.inputs:
        with source.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    path = output.folder / f".resume-{digest.hexdigest()[:16]}.npz"
    is_new = not output.folder.exists()
    output.folder.mkdir(parents=True, exist_ok=True)
    try:
        yield path
        path.unlink(missing_ok=True)
    finally:
        if is_new and not any(output.folder.iterdir()):
            output.folder.rmdir()

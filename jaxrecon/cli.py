"""The command line: arguments and exit codes. The rest is imported late, to keep `--help` quick."""

import json
import os
import signal
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

FAILED, BAD_INPUT = 1, 2

app = typer.Typer(
    help="Reconstruct trajectories and atmospheres from flight data, with honest error bars.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
Case = Annotated[Path, typer.Argument(metavar="CASE.toml", help="The case file.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Method = Annotated[str | None, typer.Option(metavar="NAME", help="Another of the kind's methods.")]
Seed = Annotated[int, typer.Option(help="Chooses the random draws.")]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print("jaxrecon", metadata.version("jaxrecon"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@app.command()
def reconstruct(case: Case, out: Out, method: Method = None) -> None:
    """Reconstruct a case, and write its table and report."""
    result = _cases().reconstruct(case, out, method=method)
    _conclude(result, out, result.warnings, result.notes)


@app.command()
def tune(case: Case, out: Out, method: Method = None) -> None:
    """Find the noise levels that fit a case's data best."""
    tuning = _cases().tune_case(case, out, method=method)
    _say(*tuning.fit.summary(diagnose=False).splitlines())
    for key, value in tuning.settings.items():
        _say(f"For the case file: {key} = {json.dumps(value, ensure_ascii=False)}")
    _conclude(tuning, out, tuning.result.warnings, tuning.notes)


@app.command()
def montecarlo(
    case: Case,
    out: Out,
    runs: Annotated[int, typer.Option(help="How many flights to simulate.")] = 100,
    seed: Seed = 0,
    method: Method = None,
) -> None:
    """Score a case's estimator on simulated runs."""
    trials = _cases().monte_carlo_case(case, out, runs=runs, seed=seed, method=method)
    _say(*str(trials.study).splitlines())
    _conclude(trials, out, (), trials.notes)


@app.command()
def example(
    kind: Annotated[
        str, typer.Argument(help="entry, lifting, neptune, airdata, thermosphere or orbit.")
    ],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder for its files.")],
    seed: Seed = 0,
) -> None:
    """Write a simulated case and its data, ready to edit."""
    path = _cases().write_example(kind, folder, seed=seed)
    _say(f"Wrote {path}. Next: jaxrecon reconstruct {path} --out {folder / 'out'}")


@app.command()
def demo(out: Out = Path("out/demo")) -> None:
    """Simulate an entry, reconstruct it and write its report."""
    result = _cases().demo(out)
    _conclude(result, out, result.warnings, result.notes)


def _cases() -> Any:
    """Set JAX up for a command, and import what runs it."""
    if sys.stderr.isatty():
        print("Working. A first run compiles its model, and takes longest.", file=sys.stderr)

    import jax

    jax.config.update("jax_enable_x64", True)

    from jaxrecon.kernels import compile_sooner

    compile_sooner()  # XLA reads its flags once, when the first array is made

    from jaxrecon import cases
    from jaxrecon._cache import keep_compiled_code

    keep_compiled_code()
    return cases


def _say(*lines: str, error: bool = False) -> None:
    from jaxrecon.io._errors import printable

    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    for line in lines:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def _conclude(outcome: Any, out: Path, warnings: Iterable[str], notes: Iterable[str]) -> None:
    _say(*(f"Note: {note}" for note in notes), *(f"Warning: {warning}" for warning in warnings))
    verdict = " ".join(outcome.verdict.split())
    _say(f"Verdict: {'passed' if outcome.ok else 'FAILED'}. {verdict}")
    _say(f"Wrote {out / 'report.html'}")


def _stop(code: int, *lines: str) -> NoReturn:
    _say(*(f"error: {line}" for line in lines), error=True)
    sys.exit(code)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command. A mistake or a failed run ends in one line for each cause."""
    # A polite kill unwinds as Ctrl-C does, so that unfinished files are removed.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(arguments, prog_name="jaxrecon")
    except Exception as error:
        if os.environ.get("JAXRECON_TRACEBACK"):
            raise
        _stop(*_explained(error))
    finally:
        signal.signal(signal.SIGTERM, previous)


def _explained(error: Exception) -> tuple[int, *tuple[str, ...]]:
    from jaxrecon.estimation import EstimationError
    from jaxrecon.io import InputError

    message = " ".join(str(error).split())
    if isinstance(error, InputError):
        return BAD_INPUT, *error.problems
    if isinstance(error, EstimationError):
        return FAILED, f"the run diverged, and there is no result. {message}"
    if isinstance(error, OSError) and error.strerror:
        return FAILED, f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return FAILED, "there is not enough memory for this case"
    return FAILED, (
        f"unexpected {type(error).__name__}: {message[:400]} (this may be a fault in jaxrecon;"
        " set JAXRECON_TRACEBACK=1 to see where)"
    )

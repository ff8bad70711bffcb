"""A mistake in a model function, told in a few lines: which function, which line, and the cure."""

import difflib
import inspect
import re
import sysconfig
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType
from typing import Any

import jax
from jax import errors

from jaxrecon.model._at import At
from jaxrecon.model._layout import path_name

_HERE = str(Path(__file__).parent)
_LIBRARIES = (_HERE, *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
_MOST_NAMES = 12

_TRACED = "While the model is compiled, x and at are symbols with no values"
_CURES: dict[type, tuple[str, str]] = {
    errors.TracerArrayConversionError: (
        "hands x or at to NumPy",
        f"{_TRACED}. Use jax.numpy and jax.scipy, and look up a table as jnp.asarray(table)[k].",
    ),
    errors.TracerBoolConversionError: (
        "branches on x or at, as `if`, `while`, `and`, `or`, `min` and `max` do",
        f"{_TRACED}. Use jnp.where(condition, a, b), jnp.minimum, jnp.maximum, & and |.",
    ),
    errors.TracerIntegerConversionError: (
        "uses x or at as a Python integer",
        f"{_TRACED}. Index an array of jax.numpy, as in jnp.asarray(table)[k].",
    ),
    errors.NonConcreteBooleanIndexError: (
        "selects entries by their values",
        "Shapes must not depend on x or at. Use jnp.where(mask, values, 0).",
    ),
    errors.ConcretizationTypeError: (
        "turns x or at into a Python number, as `math`, `float` and NumPy's arrays do",
        f"{_TRACED}. Use jax.numpy, as in jnp.cos(x) and jnp.array([[1, at.dt], [0, 1]]).",
    ),
}
_SIGNATURE = (
    "A model function takes (x, at): the state, and then at.t, at.dt and at.inputs in one object."
)


class _Verbatim(str):
    """A KeyError prints the repr of its message."""

    __repr__ = str.__str__


def explained(error: Exception, function: Any, role: str, x: Any, at: At) -> Exception:
    """The same exception, so that it is caught as before, with a message for the model's author."""
    what, cure = _diagnose(error, function, x, at)
    lines = [f"{role[0].upper()}{role[1:]}, {name_of(function)}, {what}", *_place(error, function)]
    message = "\n".join([*lines, cure] if cure else lines)
    original, error.args = error.args, (_Verbatim(message),)
    error.__notes__ = [note for note in getattr(error, "__notes__", []) if "JAX has" not in note]
    if str(error) != message:  # it builds its own text
        error.args = original
        error.add_note(message)
    error.__cause__, error.__suppress_context__ = None, True
    return error.with_traceback(None)


class brief_refusals:  # a generator would add its own frames, and keep the ones inside it
    """Drop the frames of JAX's tracing from an error whose message is all there is to read."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: Any, error: BaseException | None, frames: TracebackType | None) -> None:
        if isinstance(error, Exception) and frames:
            last = traceback.extract_tb(frames)[-1]
            if last.filename.startswith(_HERE) and (last.line or "").startswith("raise "):
                frames.tb_next = None


def name_of(function: Any) -> str:
    function = _unwrapped(function)
    name = getattr(function, "__qualname__", type(function).__name__)
    return f"`{name.rpartition('<locals>.')[2]}`"


def _diagnose(error: Exception, function: Any, x: Any, at: At) -> tuple[str, str]:
    text, frames = str(error).strip(), _own_frames(error)
    if not frames and type(error) is TypeError and "argument" in text:
        return f"cannot be called: {text}", _SIGNATURE
    if re.search(r"['.]At'|can't multiply sequence", text) or (
        _takes_a_number(function) and not isinstance(error, (KeyError, *_CURES))
    ):
        if isinstance(error, AttributeError):
            fields = "It has t, dt, elapsed, inputs and processes."
            return f"reads at.{error.name}, which does not exist", fields
        return "takes its argument `at` for a number or an array", _SIGNATURE
    for cause in (error, error.__cause__):
        for kind, (what, cure) in _CURES.items():
            if isinstance(cause, kind):
                return what, f"{cure} {_SIGNATURE}" if _takes_a_number(function) else cure
    names = {name for frame in frames for name in frame.tb_frame.f_code.co_names}
    if "None" in text and at.inputs is None and "inputs" in names:
        cure = "Give them as Data(time, readings, inputs=...), or to each step of a stream."
        return "reads at.inputs, and the data has none", cure
    if "None" in text and at.processes is None and "processes" in names:
        return "reads at.processes, and the model has none", "Give them as Model(processes=...)."
    if "immutable" in text:
        return "assigns to an entry of an array", "Write x = x.at[k].set(value), or a new array."
    given = {"x": x, "at.inputs": at.inputs, "at.processes": at.processes}
    shapes = "; ".join(f"{k} = {_shapes(tree)}" for k, tree in given.items() if tree is not None)
    if isinstance(error, KeyError) and error.args:
        keys = [part for path in _paths(given) for part in path.split(".")]
        nearest = difflib.get_close_matches(str(error.args[0]), keys, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        return f"asks for the missing key {error.args[0]!r}", f"It is given {shapes}.{hint}"
    misfit = isinstance(error, TypeError | IndexError | AttributeError) or "shape" in text
    return f"fails: {text}", f"It is given {shapes}." if misfit else ""


def _place(error: Exception, function: Any) -> list[str]:
    """The author's deepest line; or, if the function was never entered, its first."""
    code: Any
    if frames := _own_frames(error):
        code, line = frames[-1].tb_frame.f_code, frames[-1].tb_lineno
    elif code := getattr(_unwrapped(function), "__code__", None):
        line = code.co_firstlineno
    else:
        return []
    source = traceback.FrameSummary(code.co_filename, line, code.co_name).line
    where = f'  File "{code.co_filename}", line {line}, in {code.co_name}'
    return [where, f"    {source}"] if source else [where]


def _own_frames(error: Exception) -> list[TracebackType]:
    def outside(folders: tuple[str, ...]) -> Iterator[TracebackType]:
        frame = error.__traceback__
        while frame is not None:
            if not frame.tb_frame.f_code.co_filename.startswith(folders):
                yield frame
            frame = frame.tb_next

    def is_machinery(frame: TracebackType) -> bool:
        package = frame.tb_frame.f_globals.get("__name__", "").partition(".")[0]
        return package in ("jax", "equinox", "numpy", "contextlib")

    # A model may itself be installed among the libraries.
    return list(outside(_LIBRARIES)) or [f for f in outside((_HERE,)) if not is_machinery(f)]


def _unwrapped(function: Any) -> Any:
    for wrapped in ("function", "func", "__func__"):
        if callable(inner := getattr(function, wrapped, None)):
            return _unwrapped(inner)
    return function


def _takes_a_number(function: Any) -> bool:
    """Whether its arguments are named as other libraries' are: f(x, dt), f(t, y) or f(x, u)."""
    try:
        names = list(inspect.signature(_unwrapped(function)).parameters)
    except (TypeError, ValueError):
        return False
    return "at" not in names and not {"dt", "t", "u", "time"}.isdisjoint(names)


def _paths(tree: Any) -> list[str]:
    return [path_name(path) for path, _ in jax.tree.leaves_with_path(tree)]


def _shapes(tree: Any) -> str:
    paths, leaves = _paths(tree), jax.tree.leaves(tree)
    if paths == [""]:
        return f"one array of shape {leaves[0].shape}"
    entries = [f"{path!r}: shape {leaf.shape}" for path, leaf in zip(paths, leaves, strict=True)]
    return "{" + ", ".join(entries[:_MOST_NAMES] + ["..."] * (len(entries) > _MOST_NAMES)) + "}"

"""Records gathered into stacks, so that many share one compiled filter."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxrecon.estimation._padding import Padded
from jaxrecon.model import Data

Record = tuple[Data, PyTree]  # with its truth, or None

# Compiling another filter costs about as much as this many rows do over a whole search.
_ROWS_PER_COMPILATION = 50_000


class Group(eqx.Module):
    """One record, or a stack. If it is padded, each record has one of the `lengths`."""

    data: Data
    truth: PyTree
    which: Int[Array, " records"] | None = None
    lengths: tuple[int, ...] = eqx.field(static=True, default=())
    timed: tuple[bool, ...] = eqx.field(static=True, default=())  # the truth's padded leaves

    def cut_truth(self, steps: int) -> PyTree:
        leaves, structure = jax.tree.flatten(self.truth)
        pairs = zip(leaves, self.timed, strict=True)
        return jax.tree.unflatten(structure, [leaf[:steps] if cut else leaf for leaf, cut in pairs])


class _Kind(NamedTuple):
    structure: Any
    shapes: tuple  # with None for the length of whatever may be padded
    stack: int | None  # a record that is a stack already stays alone


def as_records(data: Data | Sequence[Data], truth: PyTree, field: str = "data") -> list[Record]:
    if isinstance(data, Data):
        return [(data, truth)]
    if not isinstance(data, Sequence) or not data or not all(isinstance(d, Data) for d in data):
        raise TypeError(f"{field} must be a Data, or a list of one or more.")
    if truth is None:
        return [(record, None) for record in data]
    if not isinstance(truth, list | tuple) or len(truth) != len(data):
        raise ValueError(f"With a list of {len(data)} records, truth must be a list of as many.")
    return list(zip(data, truth, strict=True))


def grouped(records: list[Record], pad: bool) -> list[Group]:
    """Stack the records that have the same shapes; with `pad`, the same but for their lengths."""
    kinds: dict[_Kind, list[Record]] = {}
    for index, (data, truth) in enumerate(records):
        leaves, structure = jax.tree.flatten((data, truth))
        steps = len(data.time) if pad else None
        shapes = tuple(
            (None, *shape[1:]) if shape[:1] == (steps,) else shape
            for shape in map(np.shape, leaves)
        )
        kind = _Kind(structure, shapes, index if data.time.ndim > 1 else None)
        kinds.setdefault(kind, []).append((data, truth))
    return [_stacked(alike) for kind in kinds.values() for alike in _of_like_length(kind)]


def unstacked(records: Sequence[Data]) -> Iterator[Data]:
    return (
        jax.tree.map(lambda leaf, i=i: leaf[i], data) if data.time.ndim > 1 else data
        for data in records
        for i in range(len(data.time) if data.time.ndim > 1 else 1)
    )


def _of_like_length(records: list[Record]) -> Iterator[list[Record]]:
    """Runs of the records, longest first, split where padding would cost more than compiling."""
    rest = sorted(records, key=lambda record: -len(record[0].time))
    while rest:
        lengths = np.array([len(data.time) for data, _ in rest])
        saved = (lengths[0] - lengths) * np.arange(len(rest), 0, -1)
        worthwhile = saved > max(_ROWS_PER_COMPILATION, lengths.sum())
        split = int(np.argmax(saved)) if worthwhile.any() else len(rest)
        yield from _of_like_length(rest[:split]) if split < len(rest) else [rest]
        rest = rest[split:]


def _stacked(records: list[Record]) -> Group:
    if len(records) == 1:
        return Group(*records[0])
    steps = [len(data.time) for data, _ in records]
    lengths = tuple(sorted(set(steps)))
    if len(lengths) == 1:
        return Group(*jax.tree.map(_stack, *records))
    rows: Any = np.arange(lengths[-1])

    def padded(data: Data, truth: PyTree, count: int) -> Record:
        def repeated(leaf: Any) -> Any:
            leaf = _library(leaf).asarray(leaf)
            return leaf[np.minimum(rows, count - 1)] if leaf.shape[:1] == (count,) else leaf

        def blanked(leaf: Any) -> Any:
            return _library(leaf).where(rows >= count, np.nan, leaf.T).T

        data, truth = jax.tree.map(repeated, (data, truth))
        data = eqx.tree_at(lambda d: d.readings, data, jax.tree.map(blanked, data.readings))
        return Padded(data, rows >= count), truth

    data, truth = jax.tree.map(
        _stack, *(padded(*r, n) for r, n in zip(records, steps, strict=True))
    )
    timed = tuple(np.shape(leaf)[:1] == (steps[0],) for leaf in jax.tree.leaves(records[0][1]))
    return Group(data, truth, jnp.asarray(np.searchsorted(lengths, steps)), lengths, timed)


# NumPy does this work where it can, as JAX would compile each operation for each length.


def _library(*leaves: Any) -> Any:
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else np


def _stack(*leaves: Any) -> Array:
    return jnp.asarray(_library(*leaves).stack(leaves))

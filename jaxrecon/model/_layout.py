"""Where each leaf of a pytree sits in one packed array."""

import difflib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.model._arrays import is_array_like
from jaxrecon.model._manifolds import Angle, Manifold


class Leaf(NamedTuple):
    name: str  # the keys that lead to it, joined by dots; empty for a bare array
    shape: tuple[int, ...]
    kind: Manifold | None  # the mark, without its value
    packed: range
    tangent: range

    @property
    def tangent_shape(self) -> tuple[int, ...]:
        return self.kind.error_shape(self.shape) if self.kind else self.shape

    @property
    def curved(self) -> bool:
        return self.kind is not None and self.kind.curved

    def marked(self, value: Any) -> Any:
        return self.kind._holding(value) if self.kind else value


@dataclass(frozen=True)
class Layout:
    """A state is packed for storage. Its errors live in the tangent space, which may be smaller."""

    structure: Any
    leaves: tuple[Leaf, ...]

    @classmethod
    def of(cls, tree: Any) -> Self:
        found, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_marked)
        leaves, packed, tangent = [], range(0), range(0)
        for path, leaf in found:
            kind = _kind_of(leaf)
            shape = jnp.shape(leaf.value if kind else leaf)
            packed = range(packed.stop, packed.stop + math.prod(shape))
            errors = math.prod(kind.error_shape(shape) if kind else shape)
            tangent = range(tangent.stop, tangent.stop + errors)
            leaves.append(Leaf(path_name(path), shape, kind, packed, tangent))
        return cls(structure, tuple(leaves))

    @property
    def size(self) -> int:
        """The dimension of the tangent space, and so of the covariance."""
        return sum(len(leaf.tangent) for leaf in self.leaves)

    @property
    def packed_size(self) -> int:
        return sum(len(leaf.packed) for leaf in self.leaves)

    @property
    def curved(self) -> bool:
        """Whether an error's coordinates depend on the point that they are taken from."""
        return any(leaf.curved for leaf in self.leaves)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(
            name
            for leaf in self.leaves
            for name in element_names(leaf.name or "x", leaf.tangent_shape)
        )

    def select(self, name: str, field: str) -> list[Leaf]:
        """The leaf called `name`, or all the leaves under it."""
        chosen = [
            leaf for leaf in self.leaves if f"{leaf.name}.".startswith(f"{name}.") or not name
        ]
        if not chosen:
            raise ValueError(unknown_name(field, name, [leaf.name for leaf in self.leaves]))
        return chosen

    def mask(self, names: Iterable[str | int], field: str) -> np.ndarray:
        """Flag the named leaves, or single entries such as "bias[1]", in the tangent space."""
        flags = np.zeros(self.size, dtype=bool)
        for name in names:
            entry = f"x[{name}]" if isinstance(name, int) else name
            if entry in self.names:
                flags[self.names.index(entry)] = True
            else:
                flags[tangent_indices(self.select(str(name), field))] = True
        return flags

    def pack(self, tree: Any, field: str, dtype: Any) -> Float[Array, " packed"]:
        """Pack a tree shaped like the state. A plain number may stand for a whole leaf."""
        pieces = []
        for leaf, value in zip(self.leaves, self._flatten(tree, field), strict=True):
            if isinstance(value, int | float):
                value = jnp.full(leaf.shape, value, dtype)
            array = jnp.asarray(value, dtype)
            if array.shape != leaf.shape:
                where = f"{field}, for {leaf.name!r}" if leaf.name else field
                raise ValueError(f"{where}: expected shape {leaf.shape}, given {array.shape}")
            pieces.append(array.ravel())
        return jnp.concatenate(pieces)

    def unpack(self, packed: Float[Array, "*batch packed"]) -> Any:
        return self.structure.unflatten(
            _cut(packed, leaf.packed).reshape(packed.shape[:-1] + leaf.shape)
            for leaf in self.leaves
        )

    def unpack_tangent(self, tangent: Float[Array, "*batch n"]) -> Any:
        return self.structure.unflatten(
            _cut(tangent, leaf.tangent).reshape(tangent.shape[:-1] + leaf.tangent_shape)
            for leaf in self.leaves
        )

    def plus(
        self, point: Float[Array, " packed"], step: Float[Array, " n"]
    ) -> Float[Array, " packed"]:
        pieces = [
            (run.kind.plus if run.kind else jnp.add)(
                _cut(point, run.packed).reshape(run.shape),
                _cut(step, run.tangent).reshape(run.tangent_shape),
            ).ravel()
            for run in self._runs()
        ]
        return jnp.concatenate(pieces)

    def minus(
        self, point: Float[Array, " packed"], origin: Float[Array, " packed"]
    ) -> Float[Array, " n"]:
        pieces = [
            (run.kind.minus if run.kind else jnp.subtract)(
                *(_cut(each, run.packed).reshape(run.shape) for each in (point, origin))
            ).ravel()
            for run in self._runs()
        ]
        return jnp.concatenate(pieces)

    def magnitudes(self, packed: Float[Array, "*batch packed"]) -> Float[Array, "*batch n"]:
        """The size of the number behind each error: what its rounding is relative to."""

        def of_run(run: Leaf) -> Array:
            values = _cut(packed, run.packed)
            if not run.curved and len(run.tangent) == len(run.packed):
                return jnp.abs(values)
            length = jnp.linalg.norm(values, axis=-1, keepdims=True)
            return jnp.broadcast_to(length, (*packed.shape[:-1], len(run.tangent)))

        return jnp.concatenate([of_run(run) for run in self._runs()], axis=-1)

    def mark(self, tree: Any) -> Any:
        """A value of the state, with its angles, quaternions and the like marked as in a prior."""
        pairs = zip(self.leaves, self._flatten(tree, "The state"), strict=True)
        return self.structure.unflatten(leaf.marked(value) for leaf, value in pairs)

    def _runs(self) -> Iterator[Leaf]:
        """The leaves, with neighbours that work entry by entry merged into one operation."""
        for kind, group in groupby(self.leaves, lambda leaf: type(leaf.kind)):
            leaves = [leaf for leaf in group if leaf.packed]
            if kind not in (type(None), Angle):
                yield from leaves
            elif leaves:
                packed = range(leaves[0].packed.start, leaves[-1].packed.stop)
                tangent = range(leaves[0].tangent.start, leaves[-1].tangent.stop)
                yield Leaf("", (len(packed),), leaves[0].kind, packed, tangent)

    def _flatten(self, tree: Any, field: str) -> list[Any]:
        try:
            values = self.structure.flatten_up_to(tree)
        except (TypeError, ValueError):
            given = jax.tree.flatten_with_path(tree, is_leaf=is_array_like)[0]
            raise ValueError(
                f"{field} must be shaped like the state: expected "
                f"{_describe([leaf.name for leaf in self.leaves])}, "
                f"given {_describe([path_name(path) for path, _ in given])}"
            ) from None
        return [value.value if _is_marked(value) else value for value in values]


def path_name(path: Sequence[Any]) -> str:
    return jax.tree_util.keystr(tuple(path), simple=True, separator=".")


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`name` for a scalar, else `name[0]`, `name[1]`, ... in row-major order."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def tangent_indices(leaves: Iterable[Leaf]) -> list[int]:
    return [index for leaf in leaves for index in leaf.tangent]


def unknown_name(field: str, name: str, known: Sequence[str]) -> str:
    nearest = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"{field}: {name!r} is not one of {_describe(known)}.{hint}"


def checked_units(units: Mapping[str, str] | None, known: Iterable[str]) -> dict[str, str]:
    """The `units=` of a result's table or dataset, whose keys must be among its names."""
    units, names = dict(units or {}), list(known)
    for name in units:
        if name not in names:
            raise ValueError(unknown_name("units", name, names))
    return units


def _describe(names: Sequence[str]) -> str:
    return "one unnamed array" if list(names) == [""] else str(list(names))


def _is_marked(node: Any) -> bool:
    return isinstance(node, Manifold)


def _kind_of(leaf: Any) -> Manifold | None:
    if not _is_marked(leaf):
        return None
    kind = leaf._holding(None)
    if jax.tree.leaves(kind):
        raise TypeError(
            f"{type(leaf).__name__}'s fields, other than value, must be eqx.field(static=True)"
        )
    return kind


def _cut(array: Array, span: range) -> Array:
    return jax.lax.slice_in_dim(array, span.start, span.stop, axis=array.ndim - 1)

"""A pytree as one array. A compiled call pays for each array that it takes or gives.

Whole numbers travel as 16-bit pieces, which any float holds exactly.
"""

import math
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

_PIECE = np.dtype(np.uint16)
_KNOWN: "weakref.WeakValueDictionary[Any, Static]" = weakref.WeakValueDictionary()


@jax.tree_util.register_static
class Static:
    """A tree's structure and facts about it. Equal ones are one object, so they compare fast."""

    __slots__ = ("__weakref__", "value")
    value: tuple[Any, ...]

    def __new__(cls, value: tuple[Any, ...]) -> "Static":
        fresh = super().__new__(cls)
        fresh.value = value
        return _KNOWN.setdefault(value, fresh)

    def __reduce__(self) -> tuple:
        # Equinox's modules can be pickled, but not their structures.
        structure, *rest = self.value
        return _restored, (structure.unflatten(range(structure.num_leaves)), rest)


def _restored(skeleton: Any, rest: list[Any]) -> Static:
    return Static((jax.tree.structure(skeleton), *rest))


class Slot(NamedTuple):
    """Where one leaf lies."""

    start: int
    stop: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Flat(NamedTuple):
    form: Static  # the tree's structure, and a `Slot` for each leaf
    numbers: Any  # shape (*batch, size), in JAX or in NumPy


def flatten(tree: Any) -> Flat:
    leaves, structure = jax.tree.flatten(tree)
    slots, pieces, start = [], [], 0
    for leaf in map(jnp.asarray, leaves):
        piece = lax.bitcast_convert_type(leaf, _PIECE) if is_split(leaf.dtype) else leaf
        pieces.append(piece.ravel().astype(float))
        slots.append(Slot(start, start + piece.size, leaf.shape, leaf.dtype))
        start += piece.size
    return Flat(Static((structure, tuple(slots))), jnp.concatenate(pieces))


def unflatten(flat: Flat) -> Any:
    """The tree again, under any batch axes that the numbers have gained."""
    structure, slots = flat.form.value
    batch = flat.numbers.shape[:-1]

    def leaf(slot: Slot) -> Array:
        piece = flat.numbers[..., slot.start : slot.stop]
        if not is_split(slot.dtype):
            return piece.reshape(batch + slot.shape).astype(slot.dtype)
        pieces = piece.astype(_PIECE).reshape(
            *batch, math.prod(slot.shape), slot.dtype.itemsize // 2
        )
        return lax.bitcast_convert_type(pieces, slot.dtype).reshape(batch + slot.shape)

    return structure.unflatten(map(leaf, slots))


def as_pieces(values: np.ndarray) -> np.ndarray:
    """What `flatten` stores for one NumPy array."""
    return values.ravel().view(_PIECE) if is_split(values.dtype) else values.ravel()


def is_split(dtype: np.dtype) -> bool:
    return dtype.kind in "iu" and dtype.itemsize > _PIECE.itemsize

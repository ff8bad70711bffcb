"""The `Free` values of a pytree, by name, as functions of one unconstrained vector.

The origin of the vector is the starting value, and a unit step is a large change in any
coordinate, whatever the units of the value.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxrecon.model import Free, Gaussian, Noise, Within
from jaxrecon.model._free import is_free
from jaxrecon.model._layout import path_name
from jaxrecon.studies._coordinates import Bounded, Definite

_POSITIVE = (0.0, np.inf)
_MOST_PLAIN_VALUES = 30


class Place(NamedTuple):
    """What a value's surroundings say of it."""

    role: str = ""  # the field that holds it, if that has a meaning or a range
    lower: Any = -np.inf
    upper: Any = np.inf
    holders: tuple[type, ...] = ()  # the types of the nodes that lead to it


class Parameters:
    """The tunable arrays in a model and in the estimator's options."""

    def __init__(self, model: PyTree, options: Mapping[str, Any], required: bool = True) -> None:
        self.arrays: dict[str, Bounded | Definite] = {}
        self.places: dict[str, list[Place]] = {}
        self._uses: dict[str, list[Bounded | Definite]] = {}
        self._in_network: set[str] = set()
        for tree in (model, options):
            for path, free, place in _walk(tree, is_free, (), Place()):
                self._add(_name(path, free), free, place)
        if required and not self.arrays:
            raise ValueError(
                "There is nothing to tune. Mark values with Free, as in Noise(std=Free(1.0)). "
                "A Free inside a closure is not seen: make it a field of an equinox module."
            )

    def check(self) -> None:
        """Refuse starting values that cannot be searched from. They must not be traced."""
        for name, (first, *others) in self._uses.items():
            if not all(np.array_equal(first.start, other.start) for other in others):
                raise _clash(name, "starts")
            for field in ("scale", "prior"):
                given = [getattr(use, field, None) for use in (first, *others)]
                stated = [each for each in given if each is not None]
                if not all(_same(stated[0], each) for each in stated[1:]):
                    raise _clash(name, f"{field}s")
            if isinstance(self.arrays[name], Definite) and any(
                isinstance(use, Bounded) and (use.bounded().any() or use.prior is not None)
                for use in (first, *others)
            ):
                raise ValueError(f"{name} is a covariance matrix, and takes no bounds or prior.")
            self.arrays[name].check(name)

    def bounded(self) -> Bool[Array, " p"]:
        return jnp.concatenate([array.bounded() for array in self.arrays.values()])

    def values(self, point: Float[Array, " p"]) -> dict[str, Array]:
        return {name: array.value(piece) for name, array, piece in self._pieces(point)}

    def log_prior(self, values: Mapping[str, Array]) -> Float[Array, ""] | float:
        """The sum of the marks' own priors, each counted once."""
        return sum(
            jnp.sum(array.prior(values[name]))
            for name, array in self.arrays.items()
            if array.prior is not None
        )

    def log_volume(self, point: Float[Array, " p"]) -> Float[Array, ""] | float:
        """What turns `log_prior` into a log density over the coordinates."""
        return sum(
            array.log_volume(piece)
            for _, array, piece in self._pieces(point)
            if isinstance(array, Bounded) and array.prior is not None
        )

    def owners(self) -> list[str]:
        """The name of the array that each coordinate moves."""
        return [name for name, array in self.arrays.items() for _ in range(array.size)]

    def flags(self, names: Collection[str]) -> np.ndarray:
        """Whether each coordinate moves one of these arrays."""
        return np.array([owner in names for owner in self.owners()])

    def held_by(self, kind: Any) -> list[str]:
        """The arrays that stand anywhere inside a node of this type."""
        return [
            name
            for name, places in self.places.items()
            if any(issubclass(holder, kind) for place in places for holder in place.holders)
        ]

    def weights(self) -> list[str]:
        """The arrays of a network: those of a marked module with a matrix, or of a great many."""
        open_ended = {
            name: array.start
            for name, array in self.arrays.items()
            if isinstance(array, Bounded) and not array.has_bounds
        }
        many = sum(start.size for start in open_ended.values()) > _MOST_PLAIN_VALUES
        return [
            name
            for name, start in open_ended.items()
            if name in self._in_network or (many and start.ndim)
        ]

    def _add(self, name: str, free: Free, place: Place) -> None:
        if callable(free.value):  # the weights of a function that gives a noise, not the noise
            place = Place(holders=place.holders)
        found = list(_walk(free.value, eqx.is_inexact_array, (), place))
        priors = free._priors or (None,) * len(found)
        is_network = isinstance(free.value, eqx.Module) and any(a.ndim > 1 for _, a, _ in found)
        for (path, start, inner), prior in zip(found, priors, strict=True):
            key = _join(name, path)
            use = _describe(key, start, free, inner, prior)
            self.arrays[key] = _shared(key, self.arrays[key], use) if key in self.arrays else use
            self._uses.setdefault(key, []).append(use)
            self.places.setdefault(key, []).append(inner)
            if is_network:
                self._in_network.add(key)

    def _pieces(self, point: Array) -> Iterator[tuple[str, Bounded | Definite, Array]]:
        pieces = jnp.split(point, np.cumsum([array.size for array in self.arrays.values()])[:-1])
        return zip(self.arrays, self.arrays.values(), pieces, strict=True)


def assign(tree: PyTree, values: Mapping[str, Any]) -> PyTree:
    """The tree with these values in its `Free` marks, which stay marked."""

    def updated(name: str, free: Free) -> Free:
        def fetch(path: Any, leaf: Any) -> Any:
            if not eqx.is_inexact_array(leaf):
                return leaf
            key = _join(name, path)
            if key not in values:
                raise ValueError(f"The fit has no value named {key!r}; it has {list(values)}.")
            if np.shape(values[key]) != leaf.shape:
                raise ValueError(
                    f"{key} has shape {np.shape(values[key])} in the fit, but {leaf.shape} here."
                )
            value = values[key]
            if (
                getattr(leaf, "weak_type", False)
                and not leaf.ndim
                and not isinstance(value, jax.core.Tracer)
            ):
                # Of the very type of the start, so that the tuned model compiles nothing new.
                return jnp.asarray(float(value))
            return jnp.asarray(value, leaf.dtype)

        return eqx.tree_at(lambda free: free.value, free, jax.tree.map_with_path(fetch, free.value))

    return jax.tree.map_with_path(
        lambda path, node: updated(_name(path, node), node) if is_free(node) else node,
        tree,
        is_leaf=is_free,
    )


def _walk(
    node: PyTree, wanted: Callable[[Any], bool], path: tuple, place: Place
) -> Iterator[tuple[tuple, Any, Place]]:
    """Each wanted node with its path and its place."""
    if wanted(node):
        yield path, node, place
        return
    children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    for keys, child in children:
        if keys:
            yield from _walk(child, wanted, path + keys, _inside(node, path_name(keys), place))


def _inside(parent: Any, field: str, outer: Place) -> Place:
    holders = (*outer.holders, type(parent))
    if isinstance(parent, dict | list | tuple):
        return outer._replace(holders=holders)
    ranges = {"std": _POSITIVE, "cov": _POSITIVE} if isinstance(parent, Noise | Gaussian) else {}
    for ancestor in reversed(type(parent).__mro__):
        ranges |= vars(ancestor).get("setting_ranges", {})
    if field not in ranges:
        return Place(holders=holders)
    try:
        lower, upper = map(float, ranges[field])
    except (TypeError, ValueError):
        raise TypeError(
            f"{type(parent).__name__}.setting_ranges[{field!r}] must be two numbers, "
            f"such as (0.0, math.inf); given {ranges[field]!r}"
        ) from None
    return Place(field, lower, upper, holders)


def _name(path: tuple, free: Free) -> str:
    return free.name or path_name(path) or "value"


def _join(name: str, path: tuple) -> str:
    return f"{name}.{path_name(path)}" if path else name


def _describe(name: str, start: Array, free: Free, place: Place, prior: Any) -> Bounded | Definite:
    if place.role == "cov" and start.ndim == 2:
        if free.lower is not None or free.upper is not None or prior is not None:
            raise ValueError(
                f"{name} is a covariance matrix, and takes no bounds or prior; see log_prior=."
            )
        if start.shape[0] != start.shape[1]:
            raise ValueError(f"{name} must be square, but has shape {start.shape}.")
        return Definite(start)
    given = {"lower": free.lower, "upper": free.upper, "scale": free.scale}
    lower, upper = place.lower, place.upper
    if isinstance(prior, Within):
        given |= {"prior's factor": prior.factor, "prior's std": prior.std, "prior's of": prior.of}
        lower = lower if prior.factor is None else max(lower, 0.0)
    for field, array in given.items():
        shape = np.shape(array)  # type: ignore[arg-type]
        if shape != start.shape[start.ndim - len(shape) :]:
            raise ValueError(f"{name} has shape {start.shape}, but its {field} has {shape}.")
    has_own = free.lower is not None or free.upper is not None
    return Bounded(
        start,
        lower if free.lower is None else jnp.maximum(free.lower, lower),
        upper if free.upper is None else jnp.minimum(free.upper, upper),
        free.scale,
        place.role,
        prior,
        has_bounds=has_own or bool(np.isfinite([lower, upper]).any()),
    )


def _shared(name: str, one: Bounded | Definite, other: Bounded | Definite) -> Bounded | Definite:
    """One value that suits two places."""
    if one.start.shape != other.start.shape:
        raise _clash(name, "shapes")
    if isinstance(one, Definite) or isinstance(other, Definite):
        return Definite(one.start)
    return Bounded(
        one.start,
        jnp.maximum(one.lower, other.lower),
        jnp.minimum(one.upper, other.upper),
        other.scale if one.scale is None else one.scale,
        one.role or other.role,
        other.prior if one.prior is None else one.prior,
        one.has_bounds or other.has_bounds,
    )


def _same(one: PyTree, other: PyTree) -> bool:
    structure: Any = jax.tree.structure(one)
    pairs = jax.tree.leaves(one), jax.tree.leaves(other)
    return structure == jax.tree.structure(other) and all(map(np.array_equal, *pairs))


def _clash(name: str, what: str) -> ValueError:
    return ValueError(
        f"Two Free values are named {name!r} and so share one value, but their {what} differ."
    )

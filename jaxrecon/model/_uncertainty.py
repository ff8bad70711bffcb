"""`Gaussian` and `Noise`: how users state a covariance, and how it is assembled by name."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxrecon.kernels import Covariance
from jaxrecon.model._arrays import as_float_tree, as_function, is_array_like
from jaxrecon.model._at import At
from jaxrecon.model._free import is_free
from jaxrecon.model._layout import Layout, Leaf, path_name, tangent_indices

JOIN = ","  # JAX cannot sort a mix of names and tuples of names, so a tuple becomes one name


class Gaussian(eqx.Module):
    """A normal distribution over a state: an array, or any pytree of arrays.

    Give one of `std`, `cov` or `factor` (n by r, with `cov = factor @ factor.T`). For a state with
    named leaves they go by name, and a tuple of names shares a block:
    `cov={("height", "speed"): matrix, "bias": 9.0}`. One number serves every entry it stands for,
    and a vector in `cov` is a diagonal. Every leaf needs a value, which may be zero.
    """

    mean: Any
    std: Any
    cov: Any
    factor: Any

    def __init__(self, mean: Any, *, std: Any = None, cov: Any = None, factor: Any = None) -> None:
        self.mean = as_float_tree(mean, "Gaussian mean")
        if not jax.tree.leaves(self.mean):
            raise ValueError("Gaussian mean is empty: the state needs at least one number")
        self.std, self.cov, self.factor = _one_form("Gaussian", std, cov, factor)
        if callable(given_form(self)[1]):
            raise TypeError("A Gaussian's spread cannot be a function; only a Noise's can")


class Noise(eqx.Module):
    """Zero-mean white noise, given as for `Gaussian`, or by a function of `(x, at)`.

    A leaf that is left out has no noise.
    """

    std: Any
    cov: Any
    factor: Any

    def __init__(self, *, std: Any = None, cov: Any = None, factor: Any = None) -> None:
        self.std, self.cov, self.factor = _one_form("Noise", std, cov, factor)


class Spread(NamedTuple):
    """The covariance of some of a layout's leaves."""

    leaves: tuple[Leaf, ...]
    covariance: Covariance

    @property
    def indices(self) -> list[int]:
        return tangent_indices(self.leaves)

    def rows(self, size: int) -> list[int | None]:
        """For each of `size` tangent coordinates, its row in this covariance, if it has one."""
        place = {index: row for row, index in enumerate(self.indices)}
        return [place.get(index) for index in range(size)]

    def embed(self, size: int) -> Covariance:
        return self.covariance.take(self.rows(size))


def prior_covariance(prior: Gaussian, layout: Layout, dtype: Any) -> Covariance:
    form, value = given_form(prior)
    spread = _assemble(form, value, layout, f"prior {form}", dtype)
    missing = [leaf.name for leaf in layout.leaves if leaf not in spread.leaves]
    if missing:
        raise ValueError(f"prior {form} has no value for {missing}; write 0.0 if exactly known")
    return spread.embed(layout.size)


def bind_noise(noise: Noise, layout: Layout, field: str, dtype: Any) -> Callable[[Any, At], Spread]:
    """The noise as a function of `(x, at)`. A constant one is factored here, once."""
    form, value = given_form(noise)
    field = f"{field} {form}"
    if callable(value):
        return lambda x, at: _assemble(form, by_name(value(x, at), field), layout, field, dtype)
    spread = _assemble(form, value, layout, field, dtype)
    return lambda x, at: spread


def require_noise(noise: Any, field: str) -> Noise:
    if not isinstance(noise, Noise):
        raise TypeError(
            f"{field} must be a Noise, such as Noise(std=...) or Noise(cov=...); "
            f"given {type(noise).__name__}"
        )
    return noise


def _one_form(owner: str, std: Any, cov: Any, factor: Any) -> list[Any]:
    forms = {"std": std, "cov": cov, "factor": factor}
    if sum(value is not None for value in forms.values()) != 1:
        raise TypeError(f"{owner} takes exactly one of std=, cov= and factor=")
    return [
        (as_function if callable(value) else by_name)(value, f"{owner} {form}")
        for form, value in forms.items()
    ]


def given_form(owner: Gaussian | Noise) -> tuple[str, Any]:
    forms = (("std", owner.std), ("cov", owner.cov), ("factor", owner.factor))
    return next(form for form in forms if form[1] is not None)


def by_name(value: Any, field: str) -> Any:
    if not isinstance(value, Mapping):
        return as_float_tree(value, field)
    return {
        JOIN.join(map(str, key)) if isinstance(key, tuple) else str(key): by_name(entry, field)
        for key, entry in value.items()
    }


def named_blocks(value: Any, layout: Layout, field: str) -> Iterator[tuple[str, list[Leaf], Any]]:
    """Each array in `value`, with its name and the leaves that it covers."""

    def is_block(node: Any) -> bool:
        return is_free(node) or is_array_like(node)

    def walk(node: Any, names: list[str]) -> Iterator[tuple[str, list[Leaf], Any]]:
        leaves = [leaf for name in names for leaf in layout.select(name, field)]
        one_array = isinstance(node, tuple) and [leaf.name for leaf in leaves] == names
        if is_block(node) or one_array:
            yield JOIN.join(names), leaves, node
            return
        children = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
        for path, child in children:
            keys = path_name(path).split(JOIN)
            if child is not None:
                yield from walk(child, [f"{n}.{key}" if n else key for n in names for key in keys])

    return walk(value, [""])


def _assemble(form: str, value: Any, layout: Layout, field: str, dtype: Any) -> Spread:
    covered: list[Leaf] = []
    blocks = []
    for name, leaves, entry in named_blocks(value, layout, field):
        where = f"{field}, for {name!r}" if name else field
        array = jnp.asarray(entry, dtype)
        if array.ndim and len(leaves) > max(name.count(JOIN) + 1, 1):
            raise ValueError(
                f"{where}: a bare array for several leaves would depend on the order in which JAX "
                f"sorts them. Name them, as in {form}={{{tuple(f.name for f in leaves)}: array}}"
            )
        for leaf in leaves:
            if leaf in covered:
                raise ValueError(f"{field} gives {leaf.name!r} twice")
            covered.append(leaf)
        blocks.append(_block(form, array, leaves, where))
    joint = Covariance.independent(blocks) if blocks else Covariance.zero(0, dtype)
    return Spread(tuple(covered), joint)


def _block(form: str, array: jax.Array, leaves: list[Leaf], where: str) -> Covariance:
    size = len(tangent_indices(leaves))
    shape = leaves[0].tangent_shape if len(leaves) == 1 else (size,)
    if form == "cov" and array.shape == (size, size) and size > 1:
        return Covariance.from_matrix(array)
    if form == "factor" and array.ndim == 2 and array.shape[0] == size:
        return Covariance.from_factor(array)
    if form == "factor" and size == 1 == array.size:
        return Covariance.from_factor(array.reshape(1, 1))
    if form != "factor" and (array.shape in ((), shape, (size,)) or size == 1 == array.size):
        entries = jnp.broadcast_to(array.ravel(), size)
        return Covariance.from_std(entries) if form == "std" else Covariance.from_variances(entries)
    expected = {"std": str(shape), "cov": str((size, size)), "factor": f"({size}, r)"}[form]
    raise ValueError(
        f"{where}: expected shape {expected}, given {array.shape}. "
        "For noise that varies in time, give a function of (x, at) that reads at.inputs."
    )

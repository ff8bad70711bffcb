"""Inputs that are sampled at only some of a record's rows."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrecon.kernels import safe_reciprocal
from jaxrecon.model._at import At


class Samples(eqx.Module):
    """Which sample of some inputs each row holds. Rows that hold the same one share its error."""

    number: Int[Array, " steps"]
    age: Float[Array, " steps"]  # the row's time less the sample's; negative before the first
    leaves: tuple[int, ...] = eqx.field(static=True)  # the inputs' leaves that are on this clock

    def first_rows(self, ahead: int = 0) -> Int[Array, " steps"]:
        """The first row to hold each row's sample, or a later one. The last has none after it."""
        number = jnp.clip(self.number + ahead, self.number[0], self.number[-1])
        return jnp.searchsorted(self.number, number)


class Sampling(eqx.Module):
    """Where a row stands on one input clock."""

    current: At  # the row of the sample that it holds, with that clock's own t, dt and elapsed
    upcoming: At  # the same, of the next sample
    fraction: Float[Array, "*steps"]  # of the way from the one to the other
    next_fraction: Float[Array, "*steps"]  # the next row's
    ends: Bool[Array, "*steps"]  # whether the next row holds the next sample
    leaves: tuple[int, ...] = eqx.field(static=True)


class Clock(NamedTuple):
    """`Samples` while a record is put together, before its leaves are numbered."""

    number: np.ndarray
    age: np.ndarray


def held_samples(time: np.ndarray, rows: np.ndarray, name: str) -> tuple[np.ndarray, Clock]:
    """For samples taken at `rows`, in any order: the one that each row holds, and their clock."""
    if not rows.size:
        raise ValueError(f"{name} has no samples")
    order = np.argsort(rows)
    taken = time[rows[order]]
    number = np.maximum(np.searchsorted(rows[order], np.arange(time.size), side="right") - 1, 0)
    age = time - taken[number]
    # Two clocks seldom start together, so a first sample also serves for less than a step before.
    if age[0] < 0 and not (taken.size > 1 and -age[0] < np.median(np.diff(taken))):
        raise ValueError(
            f"{name} has its first sample {-age[0]:.6g} after the record's first time, and is "
            "unknown until then. Drop the earlier readings, or give it a sample at the start"
        )
    return order[number], Clock(number.astype(np.int32), age)


def every_row(time: Any) -> Clock:
    return Clock(np.arange(time.size, dtype=np.int32), np.zeros(time.size, time.dtype))


def by_clock(clocks: list[Any]) -> tuple[Samples, ...]:
    """From each leaf's clock. Leaves that share one object share a clock."""
    leaves: dict[int, list[int]] = {}
    for leaf, clock in enumerate(clocks):
        leaves.setdefault(id(clock), []).append(leaf)
    return tuple(
        Samples(clocks[own[0]].number, clocks[own[0]].age, tuple(own)) for own in leaves.values()
    )


def with_sampling(at: At, clocks: tuple[Samples, ...] | None) -> At:
    """A record's stacked rows, each told where it stands on these clocks."""
    if clocks is None:
        return at
    return at._replace(sampling=tuple(_sampling(at, samples) for samples in clocks))


def interpolated(at: At, chosen: list[bool], dtype: Any) -> At:
    """Stacked rows, with the chosen inputs on the line between their samples."""
    values, structure = jax.tree.flatten(at.inputs)
    for clock in at.sampling:
        upcoming = jax.tree.leaves(clock.upcoming.inputs)
        for leaf in clock.leaves:
            if chosen[leaf]:
                fraction = clock.fraction.reshape(-1, *[1] * (values[leaf].ndim - 1))
                # A row at a sample's own time must not inherit a NaN from the next.
                end = jnp.where(fraction > 0, upcoming[leaf], values[leaf])
                values[leaf] = between(values[leaf], end, fraction, dtype)
    return at._replace(inputs=jax.tree.unflatten(structure, values))


def as_held(inputs: Any, clocks: tuple[Samples, ...] | None) -> Any:
    """Stacked inputs in which every row of a sample has the value of its first row."""
    values, structure = jax.tree.flatten(inputs)
    for samples in clocks or ():
        for leaf in samples.leaves:
            values[leaf] = values[leaf][samples.first_rows()]
    return jax.tree.unflatten(structure, values)


def between(start: Array, end: Array, fraction: Any, dtype: Any) -> Array:
    """Linear interpolation. Whole numbers become `dtype`, and any other keeps its own."""
    if not jnp.issubdtype(start.dtype, jnp.floating):
        start, end = start.astype(dtype), end.astype(dtype)
    return start + (fraction * (end - start)).astype(start.dtype)


def _sampling(at: At, samples: Samples) -> Sampling:
    taken, dtype = at.t - samples.age, at.dt.dtype
    earlier, own, later, after = (samples.first_rows(ahead) for ahead in (-1, 0, 1, 2))

    def sample(before: Array, rows: Array, following: Array) -> At:
        dt, elapsed = taken[following] - taken[rows], taken[rows] - taken[before]
        inputs = jax.tree.map(lambda values: values[rows], at.inputs)
        return At(taken[rows], dt.astype(dtype), inputs, elapsed.astype(dtype))

    current = sample(earlier, own, later)
    fraction = jnp.maximum(samples.age, 0).astype(dtype) * safe_reciprocal(current.dt)
    return Sampling(
        current=current,
        upcoming=sample(own, later, after),
        fraction=fraction,
        next_fraction=jnp.append(fraction[1:], fraction[-1]),
        ends=jnp.append(jnp.diff(samples.number) != 0, False),
        leaves=samples.leaves,
    )

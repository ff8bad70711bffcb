"""The readings of a pass, and what is known of the track and the vehicle at each."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrecon.model import as_floats

Column = Float[Array, "*passes readings"]


class Spacecraft(eqx.Module):
    """Each value and sigma is one number, or one per reading.

    Attributes:
        errors: "constant" errors are one draw for the pass, and cannot be told from density.
            "white" errors are new at each reading, as in Argentiero (1973), and average out.
    """

    _: dataclasses.KW_ONLY
    mass: ArrayLike
    area: ArrayLike
    drag_coefficient: ArrayLike
    mass_std: ArrayLike = 0.0
    area_std: ArrayLike = 0.0
    drag_coefficient_std: ArrayLike = 0.0
    errors: Literal["constant", "white"] = eqx.field(static=True, default="constant")

    def __check_init__(self) -> None:
        if self.errors not in ("constant", "white"):
            raise ValueError(f'errors must be "constant" or "white", not {self.errors!r}')

    @property
    def drag_factor(self) -> Array:
        """Area x drag coefficient / (2 mass): the C of eq 7."""
        return jnp.asarray(self.area) * self.drag_coefficient / (2 * jnp.asarray(self.mass))

    @property
    def relative_std(self) -> Array:
        """The relative sigma of `drag_factor`."""
        return jnp.sqrt(
            jnp.divide(self.mass_std, self.mass) ** 2
            + jnp.divide(self.area_std, self.area) ** 2
            + jnp.divide(self.drag_coefficient_std, self.drag_coefficient) ** 2
        )


class Pass(eqx.Module):
    """Readings of `drag_factor * speed**2 * density`. Made by `drag_pass` or `density_pass`.

    Attributes:
        reading: NaN where missing. For three axes, their root sum square.
        reading_std: White noise, per axis.
        bias_std: Sigma of an offset that all the readings share.
        white_error, constant_error: Relative sigmas of `drag_factor`.
        axes: 1 for a signed reading, 3 for a root sum square.
    """

    time: Column
    altitude: Column
    speed: Column
    drag_factor: Column
    reading: Column
    altitude_std: Column
    speed_std: Column
    reading_std: Column
    bias_std: Column
    white_error: Column
    constant_error: Column
    axes: int = eqx.field(static=True)

    @property
    def gain(self) -> Column:
        """The reading per unit density."""
        return self.drag_factor * self.speed**2

    def __repr__(self) -> str:
        if not is_concrete(self.reading):
            return "Pass(traced)"
        flown = np.asarray(self.altitude)[np.isfinite(self.reading)] / 1e3
        passes = "a pass" if self.time.ndim == 1 else f"{len(self.time)} passes"
        span = f" from {flown.min():.1f} to {flown.max():.1f} km" if flown.size else ""
        return f"{passes} of {flown.size} readings{span}"


def is_concrete(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and not isinstance(leaf, jax.core.Tracer)


def drag_pass(
    time: Float[ArrayLike, " readings"],
    altitude: Float[ArrayLike, " readings"],
    speed: Float[ArrayLike, " readings"],
    acceleration: Float[ArrayLike, " readings"] | Float[ArrayLike, "readings 3"],
    vehicle: Spacecraft,
    *,
    acceleration_std: ArrayLike,
    altitude_std: ArrayLike = 0.0,
    speed_std: ArrayLike = 0.0,
    bias_std: ArrayLike = 0.0,
) -> Pass:
    """A pass from drag acceleration: positive scalars, or three axes of equal noise.

    A row with a NaN in any column but `time` is a missing reading.
    """
    reading = as_floats(acceleration, "acceleration")
    axes = 3 if reading.shape[1:] == (3,) else 1
    white = vehicle.errors == "white"
    if axes == 1 and reading.ndim > 1:
        raise ValueError(
            f"acceleration must have one column or three; its shape is {reading.shape}"
        )
    return _assemble(
        time,
        axes,
        altitude=altitude,
        speed=speed,
        drag_factor=vehicle.drag_factor,
        reading=jnp.linalg.norm(reading, axis=1) if axes == 3 else reading,
        altitude_std=altitude_std,
        speed_std=speed_std,
        reading_std=acceleration_std,
        bias_std=bias_std,
        white_error=vehicle.relative_std if white else 0.0,
        constant_error=0.0 if white else vehicle.relative_std,
    )


def density_pass(
    time: Float[ArrayLike, " readings"],
    altitude: Float[ArrayLike, " readings"],
    density: Float[ArrayLike, " readings"],
    *,
    density_std: ArrayLike,
    altitude_std: ArrayLike = 0.0,
    bias_std: ArrayLike = 0.0,
    scale_std: ArrayLike = 0.0,
) -> Pass:
    """A pass from densities that were derived from drag. Negative ones are data: keep them.

    `scale_std` is the relative sigma of a calibration error that all the densities share.
    """
    return _assemble(
        time,
        1,
        altitude=altitude,
        speed=1.0,
        drag_factor=1.0,
        reading=density,
        altitude_std=altitude_std,
        speed_std=0.0,
        reading_std=density_std,
        bias_std=bias_std,
        white_error=0.0,
        constant_error=scale_std,
    )


def split_legs(whole: Pass) -> tuple[Pass, Pass]:
    """The inbound leg, up to and with the lowest reading, and the outbound leg after it."""
    if whole.time.ndim != 1:
        raise ValueError("split_legs takes one pass: split each pass, then stack the legs")
    turn = int(np.argmin(np.where(np.isnan(whole.reading), np.inf, whole.altitude))) + 1
    if turn in (1, whole.time.size):
        raise ValueError("the pass has one leg only: its lowest reading is its first or last")
    return (
        jax.tree.map(lambda column: column[:turn], whole),
        jax.tree.map(lambda column: column[turn:], whole),
    )


def stack_passes(passes: Sequence[Pass]) -> Pass:
    """Many passes as one batch. The shorter ones are filled out with missing readings."""
    if len({one.axes for one in passes}) != 1:
        raise ValueError("stack_passes needs one or more passes, all scalar or all three-axis")
    longest = max(one.time.size for one in passes)

    def filled(one: Pass) -> Pass:
        size = one.time.size
        one = jax.tree.map(lambda column: np.pad(column, (0, longest - size), "edge"), one)
        reading = np.where(np.arange(longest) < size, one.reading, np.nan)
        return dataclasses.replace(one, reading=reading)

    return jax.tree.map(lambda *rows: jnp.asarray(np.stack(rows)), *map(filled, passes))


def each_pass(function: Callable[..., Any], shared: Any, passes: Any, *more: Any) -> Any:
    """`function(shared, one_pass, *its_share)`, stacked if `passes` is a batch. `Data` serves too.

    `function` should be compiled. A pass takes far longer to compile than to run, so outside a
    JAX transformation a Python loop reuses that one program.
    """
    if passes.time.ndim == 1:
        return function(shared, passes, *more)
    batch = (passes, *more)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((shared, batch))):
        return jax.lax.map(lambda one: function(shared, *one), batch)
    columns, structure = jax.tree.flatten(jax.device_get(batch))
    rows = (jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True))
    results = [function(shared, *row) for row in rows]
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *results)


def _assemble(time: Any, axes: int, **given: Any) -> Pass:
    time = as_floats(time, "time")
    given = {name: as_floats(column, name) for name, column in given.items()}
    if time.ndim != 1:
        raise ValueError(f"time must be a vector; its shape is {time.shape}")
    for name, column in given.items():
        if jnp.shape(column) not in ((), time.shape):
            raise ValueError(
                f"{name} must be one number or have shape {time.shape}; it has {jnp.shape(column)}"
            )
    return Pass(time=time, axes=axes, **_completed(time, given))


@jax.jit
def _completed(time: Array, given: dict[str, ArrayLike]) -> dict[str, Array]:
    """Whole columns. An incomplete row borrows a complete one's values and loses its reading."""
    columns = {name: jnp.zeros(time.shape) + column for name, column in given.items()}
    complete = jnp.all(jnp.isfinite(jnp.stack(list(columns.values()))), axis=0)
    donor = jnp.argmax(complete)
    filled = {
        name: jnp.where(jnp.isfinite(column), column, column[donor])
        for name, column in columns.items()
    }
    return filled | {"reading": jnp.where(complete, columns["reading"], jnp.nan)}

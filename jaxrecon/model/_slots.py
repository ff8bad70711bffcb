"""Where each component's states lie among a model's, and what their values mean.

All this is static, so that a result can carry it and read its components without the model.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.model._at import At
from jaxrecon.model._layout import path_name

States = Float[Array, " components"]


class Slot(NamedTuple):
    """One process in its place. Its states go channel by channel, each chain's value first."""

    name: str
    place: Literal["sensor", "input", "force", "process"]
    target: str  # the name of the sensor, the input, the state's leaf or the process
    shape: tuple[int, ...]
    scales: bool
    derivatives: tuple[str | None, ...]
    start: int

    @property
    def order(self) -> int:
        return 1 + len(self.derivatives)

    @property
    def channels(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.channels * self.order)

    @property
    def owner(self) -> str:
        """The name of the sum of everything that is added at this place."""
        if self.place in ("sensor", "process"):
            return self.target
        return f"{self.place}.{self.target}" if self.target else self.place

    def value(self, states: States) -> Array:
        return states[self.span].reshape(self.channels, self.order)[:, 0].reshape(self.shape)


def totals(slots: tuple[Slot, ...], states: States, place: str, scales: bool = False) -> dict:
    """The sum of the offsets, or of the scale factors' errors, at each target of one place."""
    found: dict[str, Array] = {}
    for slot in slots:
        if slot.place == place and slot.scales == scales:
            value = slot.value(states)
            found[slot.target] = found[slot.target] + value if slot.target in found else value
    return found


def true_inputs(slots: tuple[Slot, ...], states: States, recorded: Any) -> Any:
    return _changed(slots, states, recorded, lambda value, bias, gain: (value - bias) / gain)


def recorded_inputs(slots: tuple[Slot, ...], states: States, true: Any) -> Any:
    return _changed(slots, states, true, lambda value, bias, gain: gain * value + bias)


def seen_row(slots: tuple[Slot, ...], states: States, at: At) -> At:
    """The row as model functions see it: its inputs corrected, and with the processes' values."""
    if not slots:
        return at
    return at._replace(
        inputs=true_inputs(slots, states, at.inputs),
        processes=totals(slots, states, "process") or None,
    )


def reported(slots: tuple[Slot, ...]) -> dict[str, tuple[tuple[int, ...], list[np.ndarray]]]:
    """Each key of `Estimate.errors`, with its shape and the states whose sum it is."""
    found: dict[str, tuple[tuple[int, ...], list[np.ndarray]]] = {}
    for slot in slots:
        values = np.arange(slot.span.start, slot.span.stop, slot.order)
        if not slot.scales and slot.name != slot.owner:
            found.setdefault(slot.owner, (slot.shape, []))[1].append(values)
        found[slot.name] = slot.shape, [values]
        for depth, derivative in enumerate(slot.derivatives, start=1):
            if derivative:
                found[f"{slot.name}.{derivative}"] = slot.shape, [values + depth]
    return found


def _changed(slots: tuple[Slot, ...], states: States, inputs: Any, change: Callable) -> Any:
    biases, scales = (totals(slots, states, "input", scaling) for scaling in (False, True))

    def changed(path: Any, value: Array) -> Array:
        name = path_name(path)
        if name not in biases | scales:
            return value
        return change(value, biases.get(name, 0), 1 + scales.get(name, 0))

    return jax.tree.map_with_path(changed, inputs)

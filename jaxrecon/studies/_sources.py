"""The independent sources of error in a model."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxrecon.model import At, Gaussian, Model, Noise
from jaxrecon.model._layout import Layout, Leaf, tangent_indices
from jaxrecon.model._system import System
from jaxrecon.model._uncertainty import JOIN, bind_noise, by_name, given_form, named_blocks


class Source(NamedTuple):
    """The rows of each of the model's covariances that belong to one source."""

    prior: Any
    process: Any
    inputs: Any
    channels: Any
    components: Any  # a flag for each, which covers its prior and its noise


def find_sources(model: Model, system: System, at: At) -> dict[str, Source]:
    """Call while tracing. Wherever `model` holds concrete arrays, their zeros are used."""
    state, inputs = system.state, Layout.of(at.inputs)
    considered = system.considered[: state.size]
    sizes = state.size, state.size, inputs.size, system.channel_count, len(system.slots)
    sources: dict[str, Source] = {}

    def claim(name: str, field: str, rows: Any) -> None:
        source = sources.setdefault(name, Source(*(np.zeros(size, bool) for size in sizes)))
        getattr(source, field)[rows] = True

    x, at = system.x(system.start), system.row(system.whole(system.start), at)
    for field, spread in {"prior": model.prior, "process": process_noise(model)}.items():
        for name, rows in _independent(spread, state, considered, x, at):
            claim(_label("consider" if considered[rows].all() else field, name), field, rows)
    for name, rows in _independent(model.input_noise, inputs, np.zeros(inputs.size), x, at):
        claim(_label("input", name), "inputs", rows)
    for sensor in system.sensors:
        claim(_label("sensor", sensor.name), "channels", sensor.span)
    for index, slot in enumerate(system.slots):
        held = system.components.considered[slot.span].all()
        claim(_label("consider" if held else "error", slot.name), "components", index)
    return sources


def process_noise(model: Model) -> Noise | None:
    return None if model.dynamics is None else model.dynamics.noise


def only(source: Source, system: System, at: At) -> Model:
    """The system's model with just this source's part of the process and input noise."""

    def masked(noise: Noise, layout: Layout, keep: Any) -> Noise:
        whole = bind_noise(noise, layout, "noise", system.dtype)

        def factor(x: Any, at: At) -> dict[str, Any]:
            spread = whole(x, at)
            kept = spread.covariance.mask(keep[np.array(spread.indices, int)])
            form, value = given_form(noise)
            value = by_name(value(x, at), form) if callable(value) else value
            blocks, start = {}, 0
            for _, leaves, entry in named_blocks(value, layout, form):
                # Leaves that are independent stay apart, as those on two clocks must.
                for group in [leaves] if np.ndim(entry) == 2 else [[leaf] for leaf in leaves]:
                    stop = start + len(tangent_indices(group))
                    own = kept.take(range(start, stop)).square().factor
                    blocks[JOIN.join(leaf.name for leaf in group)], start = own, stop
            return blocks

        return Noise(factor=factor)

    model = system.model
    if noise := process_noise(model):
        model = eqx.tree_at(process_noise, model, masked(noise, system.state, source.process))
    if model.input_noise:
        noise = masked(model.input_noise, Layout.of(at.inputs), source.inputs)
        model = eqx.tree_at(lambda model: model.input_noise, model, noise)
    return model


def _label(kind: str, name: str) -> str:
    return f"{kind}.{name}" if name else kind


def _independent(
    spread: Gaussian | Noise | None, layout: Layout, considered: np.ndarray, x: Any, at: At
) -> Iterator[tuple[str, np.ndarray]]:
    """Each leaf by itself, but those that are correlated together: they cannot be told apart."""
    from scipy.sparse.csgraph import connected_components

    if spread is None:
        return
    form, value = given_form(spread)
    value = by_name(value(x, at), form) if callable(value) else value
    for _, leaves, entry in named_blocks(value, layout, form):
        rows = np.array(tangent_indices(leaves))
        owners = np.array([leaf.name for leaf in leaves for _ in leaf.tangent])
        linked = (owners == owners[:, None]) & (owners != "")
        linked &= considered[rows] == considered[rows, None]
        count, labels = connected_components(linked | _correlated(form, entry, len(rows)))
        for label in range(count):
            yield _name(layout, leaves, rows[labels == label]), rows[labels == label]


def _correlated(form: str, entry: Any, size: int) -> np.ndarray:
    if form == "std" or np.ndim(entry) < 2 or len(entry) != size:
        return np.eye(size, dtype=bool)
    if isinstance(entry, jax.core.Tracer):
        return np.ones((size, size), bool)
    nonzero = np.asarray(entry) != 0
    return nonzero @ nonzero.T if form == "factor" else nonzero


def _name(layout: Layout, leaves: list[Leaf], rows: np.ndarray) -> str:
    names = []
    for leaf in leaves:
        own = [row for row in leaf.tangent if row in rows]
        names += [leaf.name] if len(own) == len(leaf.tangent) else [layout.names[r] for r in own]
    return JOIN.join(names)

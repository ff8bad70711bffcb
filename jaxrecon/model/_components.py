"""A model's random processes as further states: their prior, and their exact step."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxrecon.kernels import Covariance, take_rows
from jaxrecon.model import _markov
from jaxrecon.model._at import At
from jaxrecon.model._layout import Layout
from jaxrecon.model._model import Continuous, Model
from jaxrecon.model._process import Process, ScaleFactor
from jaxrecon.model._slots import Slot, States, reported
from jaxrecon.model._solvers import Euler

_Found = tuple[Any, str, tuple[int, ...], Any]  # a place, its target and shape, and what is there


class Moved(NamedTuple):
    """The processes over one step. Only the values' entries of the two ends are meant."""

    states: States
    line_start: States
    line_end: States


class Components:
    """Built while tracing. A state holds a process's whole value, its mean included.

    The noise of a process is *driving* if the dynamics feel it within the step that gathers it.
    That noise goes through the dynamics' Jacobian; any other is simply added.
    """

    def __init__(
        self,
        model: Model,
        state: Layout,
        x: Any,
        at: At,
        sensor_shapes: Mapping[str, tuple[int, ...]],
        dtype: Any,
    ) -> None:
        self.dtype = dtype
        self.slots, self.processes = _arrange(_places(model, state, x, at, sensor_shapes))
        self.size = self.slots[-1].span.stop if self.slots else 0
        flows = isinstance(model.dynamics, Continuous)
        interpolates = flows and getattr(model.dynamics, "inputs", None) == "linear"
        # Euler's method sees one end of the line alone, so it is given the line's mean.
        self._levels = isinstance(getattr(model.dynamics, "solver", None), Euler)
        places = [
            slot.place if process._varies else None
            for slot, process in zip(self.slots, self.processes, strict=True)
        ]
        self._lined = [flows and place in ("force", "process") for place in places]
        self._driving = [
            lined or (interpolates and place == "input")
            for place, lined in zip(places, self._lined, strict=True)
        ]
        self.considered = np.zeros(self.size, bool)
        for slot, process in zip(self.slots, self.processes, strict=True):
            self.considered[slot.span] = process.consider
        # An error budget silences all but one.
        self.sounding: Bool[Array, " slots"] | None = None
        self.start = self._join([self._mean(i) for i in range(len(self.slots))])

    def prior(self, x: Any, at: At) -> list[Covariance]:
        def of_channel(process: Process) -> Covariance:
            return Covariance.from_factor(process._initial_factor())

        return [self._joint(i, of_channel, x, at) for i in range(len(self.slots))]

    def driving_noise(self, x: Any, at: At) -> list[Covariance]:
        return [self._noise(i, x, at) for i, driving in enumerate(self._driving) if driving]

    def added_noise(self, x: Any, at: At) -> list[Covariance]:
        return [
            Covariance.zero(slot.channels * slot.order, self.dtype)
            if self._driving[i]
            else self._noise(i, x, at)
            for i, slot in enumerate(self.slots)
        ]

    def advance(self, states: States, driving: Float[Array, " d"] | None, x: Any, at: At) -> Moved:
        """One step, with this draw of the driving noise, or with none."""
        pieces, used = [], 0
        for i, (slot, lined) in enumerate(zip(self.slots, self._lined, strict=True)):
            transition = jax.vmap(
                lambda one, order=slot.order, lined=lined: _markov.transition(
                    order, one._decay(), at.dt, lined
                )
            )(self._by_channel(i, x, at))
            mean = self._mean(i)
            before = states[slot.span].reshape(mean.shape)
            after = jnp.sum(transition * (before - mean)[:, None], axis=2)
            if self._driving[i] and driving is not None:
                after = after + driving[used:][: after.size].reshape(after.shape)
                used += after.size
            ends = [mean + after[:, k, None] for k in (-2, -1)] if lined else [before] * 2
            ends = [(ends[0] + ends[1]) / 2] * 2 if self._levels else ends
            pieces.append((mean + after[:, : slot.order], *ends))
        return Moved(*(self._join([piece[k] for piece in pieces]) for k in range(3)))

    def _noise(self, index: int, x: Any, at: At) -> Covariance:
        order, lined = self.slots[index].order, self._lined[index]

        def of_channel(process: Process) -> Covariance:
            if not process._varies:
                return Covariance.zero(order, self.dtype)
            return _markov.noise(order, process._decay(), process._density(), at.dt, lined)

        return self._joint(index, of_channel, x, at)

    def _joint(self, index: int, of_channel: Any, x: Any, at: At) -> Covariance:
        joint = Covariance(
            *map(_block_diagonal, jax.vmap(of_channel)(self._by_channel(index, x, at)))
        )
        if self.sounding is None:
            return joint
        return joint.mask(jnp.full(len(joint.factor), self.sounding[index]))

    def _by_channel(self, index: int, x: Any, at: At) -> Process:
        """The process with each setting as one number for each channel."""
        return jax.tree.map(
            lambda setting: self._for_each_channel(index, setting),
            _evaluated(self.processes[index], x, at),
        )

    def _mean(self, index: int) -> Float[Array, "channels order"]:
        mean = self._for_each_channel(index, self.processes[index].mean)
        return take_rows(mean[None], [0, *[None] * (self.slots[index].order - 1)]).T

    def _for_each_channel(self, index: int, setting: Any) -> Float[Array, " channels"]:
        slot, array = self.slots[index], jnp.asarray(setting, self.dtype)
        if array.size != 1 and array.shape != slot.shape[len(slot.shape) - array.ndim :]:
            raise ValueError(
                f"The settings of {slot.name!r} must be single numbers or of shape {slot.shape}, "
                f"with one for each channel; given {array.shape}"
            )
        return jnp.broadcast_to(array.reshape(()) if array.size == 1 else array, slot.shape).ravel()

    def _join(self, pieces: list[Array]) -> States:
        return jnp.concatenate([*(piece.ravel() for piece in pieces), jnp.zeros(0, self.dtype)])


def with_processes(model: Model, x: Any, at: At, dtype: Any) -> At:
    """A row on which to try a model's functions for their shapes."""
    named = (model.processes or {}).items()
    values = {name: jnp.zeros(_shape_of(errors, x, at), dtype) for name, errors in named}
    return at._replace(processes=values or None)


def without_consider(model: Model) -> Model:
    """The same model, solving for everything that it considers."""

    def solved(node: Any) -> Any:
        if isinstance(node, Process) and node.consider:
            node = jax.tree.map(lambda leaf: leaf, node)
            object.__setattr__(node, "consider", False)
        return node

    return jax.tree.map(
        solved, model.replace(consider=()), is_leaf=lambda node: isinstance(node, Process)
    )


def _evaluated(process: Process, x: Any, at: At) -> Process:
    return jax.tree.map(
        lambda setting: jnp.asarray(setting(x, at)) if callable(setting) else setting,
        process,
        is_leaf=lambda node: node is not process and isinstance(node, eqx.Module | Partial),
    )


def _places(
    model: Model, state: Layout, x: Any, at: At, sensor_shapes: Mapping[str, tuple[int, ...]]
) -> Iterator[_Found]:
    def by_leaf(place: str, given: Any, layout: Layout, field: str) -> Iterator[_Found]:
        for name, errors in sorted(given.items()) if isinstance(given, dict) else [("", given)]:
            for leaf in layout.select(name, field):
                yield place, leaf.name, leaf.tangent_shape, errors

    for name, sensor in sorted(model.sensors.items()):
        yield "sensor", name, sensor_shapes[name], sensor.error
    if model.input_error is not None:
        if at.inputs is None:
            raise ValueError("The model has input_error, and the data has no inputs")
        yield from by_leaf("input", model.input_error, Layout.of(at.inputs), "input_error")
    if model.dynamics is not None and model.dynamics.force is not None:
        yield from by_leaf("force", model.dynamics.force, state, "force")
    for name, errors in sorted((model.processes or {}).items()):
        yield "process", name, _shape_of(errors, x, at), errors


def _shape_of(errors: Any, x: Any, at: At) -> tuple[int, ...]:
    """That of the largest setting. `Components` checks the others against it."""
    settings = jax.tree.leaves([_evaluated(process, x, at) for process in _listed(errors)])
    return max(map(jnp.shape, settings), key=lambda shape: (len(shape), shape), default=())


def _arrange(places: Iterator[_Found]) -> tuple[tuple[Slot, ...], list[Process]]:
    slots, processes, start = [], [], 0
    for place, target, shape, errors in places:
        listed, kinds = _listed(errors), Counter[str]()
        alone = sum(isinstance(each, Process) for each in listed) == 1
        for each in listed:
            scales = isinstance(each, ScaleFactor)
            process = each.process if scales else each
            slot = Slot("", place, target, shape, scales, process._derivatives, start)
            kind = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(each).__name__).lower()
            kinds[kind] += 1
            numbered = kind if kinds[kind] == 1 else f"{kind}_{kinds[kind]}"
            name = slot.owner if alone and not scales else f"{slot.owner}.{numbered}"
            slots.append(slot._replace(name=process.name or name))
            processes.append(process)
            start = slot.span.stop
    _refuse_shared_names(slots)
    return tuple(slots), processes


def _refuse_shared_names(slots: list[Slot]) -> None:
    owners: dict[str, Any] = {}
    for slot in slots:
        for name in reported((slot,)):
            is_sum = name == slot.owner != slot.name
            owner = (slot.place, slot.target) if is_sum else slot
            if owners.setdefault(name, owner) != owner:
                raise ValueError(f"Two components would be called {name!r}; set another name=")


def _listed(errors: Any) -> tuple:
    return errors if isinstance(errors, tuple) else () if errors is None else (errors,)


def _block_diagonal(blocks: Float[Array, "channels rows columns"]) -> Float[Array, "all any"]:
    count, rows, columns = blocks.shape
    own = np.eye(count, dtype=bool)[:, None, :, None]
    return jnp.where(own, blocks[:, :, None, :], 0).reshape(count * rows, count * columns)

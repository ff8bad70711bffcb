"""A model bound to the shapes of its data: what the estimators see, all in flat arrays."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrecon.kernels import Covariance
from jaxrecon.model._at import At
from jaxrecon.model._channels import Channels, find_channels
from jaxrecon.model._components import Components, with_processes
from jaxrecon.model._delay import DelayLine, typical_step
from jaxrecon.model._input_noise import InputNoise
from jaxrecon.model._joint import Joint
from jaxrecon.model._layout import Layout, unknown_name
from jaxrecon.model._model import Continuous, Discrete, Model
from jaxrecon.model._motion import Flowing, Interval, Mesh, Packed, Stepping, value_and_jacobian
from jaxrecon.model._samples import interpolated
from jaxrecon.model._slots import States, seen_row, totals, true_inputs
from jaxrecon.model._uncertainty import prior_covariance

# One covariance of this size takes 128 MB, and a step takes seconds.
MOST_STATES = MOST_CHANNELS = 4096


class System:
    """Built while tracing, from a model with no `Free` left in it and one row of its data.

    `state` is the layout of the user's state. `layout` goes on with the components' states, the
    delayed sensors' copies of the past, and any carried input errors.

    An input's error is plain process noise when one step of the dynamics is all that sees it. When
    a sensor reads it too, two steps interpolate it, or its sample spans rows, it is *carried*:
    `layout` then ends with this row's input errors, which keeps their correlations exact.

    With `exact_inputs`, as in a simulation, the rows hold the true inputs and not recorded ones.
    """

    def __init__(
        self,
        model: Model,
        at: At,
        readings: Mapping[str, Array],
        dtype: Any,
        exact_inputs: bool = False,
    ) -> None:
        self.model, self.dtype = model, dtype
        self.state = Layout.of(model.prior.mean)
        limit_size("states", self.state.size, MOST_STATES)
        limit_size("channels in a row", sum(row.size for row in readings.values()), MOST_CHANNELS)
        self.start = self.state.pack(model.prior.mean, "prior mean", dtype)
        x = self.state.unpack(self.start)
        seen = with_processes(model, x, at, dtype)
        self.sensors = find_channels(model.sensors, readings, x, seen, dtype)
        self.channel_count = sum(channels.size for channels in self.sensors)
        dynamics = model.dynamics
        self.motion = (
            Flowing(dynamics, self.state, dtype, x, seen)
            if isinstance(dynamics, Continuous)
            else Stepping(dynamics, self.state, dtype)
        )
        shapes = {channels.name: channels.shape for channels in self.sensors}
        self.components = Components(model, self.state, x, at, shapes, dtype)
        self.slots = self.components.slots
        self._felt = tuple(s for s in self.slots if not (exact_inputs and s.place == "input"))
        self._delays = self._delay_lines(x, seen)

        self.input_errors = self.carried = 0
        if model.input_noise is not None:
            interpolates = self.motion.interpolates
            self._white = white = InputNoise(model.input_noise, x, seen, interpolates, dtype)
            self.input_errors = white.size
            if not exact_inputs and (
                interpolates or white.spans_rows or self._sensors_read_errors(x, seen)
            ):
                self.carried = white.size * (2 if white.looks_ahead else 1)
        self._fresh_inputs = 0 if exact_inputs else self.input_errors

        self.layout = self.state
        if self.components.size or self._delays or self.carried:
            copies = [line.example for line in self._delays.values()]
            added = np.empty(self.components.size), copies, np.empty(self.carried)
            self.layout = Layout.of((model.prior.mean, added))
            limit_size("states", self.layout.size, MOST_STATES)
        self.considered = self.mask(model.consider, "consider")
        self.considered[self.state.size :][: self.components.size] = self.components.considered

    def mask(self, names: Any, field: str) -> np.ndarray:
        """Flag the named leaves of the user's state, and the copies of them."""
        own = self.state.mask(names, field)
        return np.concatenate(
            [
                own,
                np.zeros(self.components.size, bool),
                own[self._copied],
                np.zeros(self.carried, bool),
            ]
        )

    @property
    def copying(self) -> np.ndarray:
        """The matrix that moves each entry of the user's state, and its copies with it."""
        own = np.eye(self.state.size, dtype=self.dtype)
        gaps = [
            np.zeros((rows, len(own)), own.dtype) for rows in (self.components.size, self.carried)
        ]
        return np.vstack([own, gaps[0], own[self._copied], gaps[1]])

    def can_place(self, channels: Channels, at: At) -> Any:
        """A delay means nothing to `Discrete` dynamics until the length of a step is known."""
        line = self._delays.get(channels.name)
        if line is None or not isinstance(self.model.dynamics, Discrete):
            return True
        return (at.dt > 0) | (at.elapsed > 0) | (line.delay == 0)

    def channels_of(self, name: str, field: str) -> Channels:
        known = {channels.name: channels for channels in self.sensors}
        if name not in known:
            raise ValueError(unknown_name(field, name, list(known)))
        return known[name]

    def pack_readings(self, readings: Mapping[str, Array]) -> Float[Array, " m"]:
        pieces = [channels.pack(readings[channels.name]) for channels in self.sensors]
        return jnp.concatenate([*pieces, jnp.zeros(0, self.dtype)])

    def unpack_readings(self, packed: Float[Array, "*batch m"]) -> dict[str, Array]:
        return {
            channels.name: packed[..., channels.span].reshape(packed.shape[:-1] + channels.shape)
            for channels in self.sensors
        }

    def whole(self, state: Float[Array, " own"]) -> Packed:
        """The user's packed state, followed by all else as it would be at a first row."""
        if self.layout is self.state:
            return state
        histories = [line.fill(state) for line in self._delays.values()]
        return jnp.pad(
            jnp.concatenate([state, self.components.start, *histories]), (0, self.carried)
        )

    def joint(self, mean: Array, cov: Array) -> Joint:
        return Joint(mean, cov, self.layout, self.state, self.slots)

    def prior(self, at: At, kept: Bool[Array, " own"] | None = None) -> tuple[Packed, Covariance]:
        """The whole state at the first row. `kept` limits the user's part, for an error budget."""
        mean = self.whole(self.start)
        covariance = prior_covariance(self.model.prior, self.state, self.dtype)
        covariance = covariance if kept is None else covariance.mask(kept)
        covariance = Covariance.independent([covariance, *self.components.prior(self.x(mean), at)])
        if self._delays:
            covariance = covariance.take([*range(len(covariance.factor)), *self._copied])
        if self.carried:
            ahead = (False, True) if self._white.looks_ahead else (False,)
            errors = [self.input_noise(mean, at, upcoming) for upcoming in ahead]
            covariance = Covariance.independent([covariance, *errors])
        return self.layout.plus(mean, jnp.zeros(self.layout.size, self.dtype)), covariance

    def x(self, packed: Packed) -> Any:
        """The state as model functions see it."""
        return self.state.unpack(self._own(packed))

    def at(self, packed: Packed, at: At) -> At:
        """The row as model functions see it: less the input errors that `packed` holds."""
        return self.row(packed, self._with_carried(packed, at))

    def as_read(self, at: At) -> At:
        """A record's stacked rows, with the inputs between their samples as the dynamics ask."""
        if at.sampling is None or not self.motion.interpolated:
            return at
        noisy = self._white.leaves if self.input_errors else []
        chosen = [flag or leaf in noisy for leaf, flag in enumerate(self.motion.interpolated)]
        return interpolated(at, chosen, self.dtype)

    def row(self, packed: Packed, at: At) -> At:
        """As `at`, for functions that give a noise: the inputs keep their white errors."""
        return seen_row(self._felt, self.component_states(packed), at) if self._felt else at

    def component_states(self, packed: Packed) -> States:
        return packed[self.state.packed_size :][: self.components.size]

    def expected(self, channels: Channels, packed: Packed, at: At) -> Array:
        """The reading, but for its white noise."""
        state, at = self._sensed(channels, packed, self.at(packed, at))
        reading, states = (
            channels.measure(self.state.unpack(state), at),
            self.component_states(packed),
        )
        scales, biases = (totals(self.slots, states, "sensor", each) for each in (True, False))
        if channels.name in scales:
            if channels.rotates:
                raise ValueError(f"sensor {channels.name!r} reads a rotation, which has no scale")
            reading = reading * (1 + scales[channels.name].ravel())
        if channels.name in biases:
            reading = channels.plus(reading, biases[channels.name].ravel())
        return reading

    def sensor_noise(
        self, channels: Channels, packed: Packed, at: At, seen: Bool[Array, " m"] | None = None
    ) -> Covariance:
        x, at = self.x(packed), self.row(packed, at)
        noise = channels.noise(x, at) if seen is None else channels.noise_of_seen(x, at, seen)
        if (line := self._delays.get(channels.name)) is None:
            return noise
        state, step = self._own(packed), typical_step(at)
        if (gathered := self.motion.direct_noise(state, step)) is None:
            return noise
        # Where the copies do not reach, the state has wandered by process noise that none holds.
        _, slope = value_and_jacobian(
            lambda error: channels.measure(self.state.unpack(self.state.plus(state, error)), at),
            channels.minus,
            jnp.zeros(self.state.size, self.dtype),
        )
        steps = line.beyond(packed[line.span]) / step.dt
        return noise.add(gathered.transform(slope).scale(steps))

    def input_noise(self, packed: Packed, at: At, upcoming: bool = False) -> Covariance:
        """Of the samples that the row holds, or of the ones after them."""
        return self._white.covariance(self.x(packed), at, partial(self.row, packed), upcoming)

    def perturb(self, inputs: Any, errors: Float[Array, " errors"]) -> Any:
        return self._white.perturb(inputs, errors)

    def mesh(self, packed: Packed, covariance: Covariance, interval: Interval) -> Mesh:
        own = covariance.take(range(self.state.size))
        return self.motion.mesh(self._own(packed), own, self._step(packed, None, interval)[0])

    def fresh_noise(self, packed: Packed, at: At, next_at: At) -> Covariance:
        """Of the errors that `transition` takes: the inputs' white ones, and driving noise.

        The inputs' are the next row's if they are carried, and else this row's.
        """
        blocks = self.components.driving_noise(self.x(packed), at)
        if self._fresh_inputs:
            row = next_at if self.carried else at
            blocks.insert(0, self.input_noise(packed, row, self._white.looks_ahead))
        return Covariance.independent(blocks or [Covariance.zero(0, self.dtype)])

    def added_noise(self, packed: Packed, interval: Interval, mesh: Mesh) -> Covariance:
        """Of the errors that are added to what `transition` gives."""
        own = self.motion.noise(self._own(packed), self._step(packed, None, interval)[0], mesh)
        blocks = self.components.added_noise(self.x(packed), interval.at)
        noise = Covariance.independent(
            [own or Covariance.zero(self.state.size, self.dtype), *blocks]
        )
        rest = self.layout.size - len(noise.factor)
        return noise.take([*range(len(noise.factor)), *[None] * rest])

    def transition(
        self, packed: Packed, fresh: Float[Array, " errors"], interval: Interval, mesh: Mesh
    ) -> Packed:
        """The next state, for these values of the errors of `fresh_noise`."""
        state = self._own(packed)
        felt, components = self._step(packed, fresh, interval)
        moved = self.motion.advance(state, felt, mesh)
        if self.layout is self.state:
            return moved
        histories = [
            d.advance(packed[d.span], state, interval.at.dt) for d in self._delays.values()
        ]
        carried = [self._next_carried(packed, fresh, interval.at)] if self.carried else []
        return jnp.concatenate([moved, components, *histories, *carried])

    def _with_carried(self, packed: Packed, at: At) -> At:
        if not self.carried:
            return at
        errors = self._white.present(packed[-self.carried :], at)
        return at._replace(inputs=self.perturb(at.inputs, errors))

    def _next_carried(self, packed: Packed, fresh: Array, at: At) -> Float[Array, " carried"]:
        return self._white.advance(packed[-self.carried :], fresh[: self.input_errors], at)

    def _step(
        self, packed: Packed, fresh: Array | None, interval: Interval
    ) -> tuple[Interval, States]:
        """The step as the dynamics feel it, and the components' states at its end."""
        at, next_inputs = interval.at, interval.next_inputs
        if fresh is not None and self.carried:
            errors = self._white.present(self._next_carried(packed, fresh, at), at, "next_fraction")
            at, next_inputs = self._with_carried(packed, at), self.perturb(next_inputs, errors)
        elif fresh is not None and self._fresh_inputs:
            at = at._replace(inputs=self.perturb(at.inputs, fresh))
        felt, states = (
            interval._replace(at=at, next_inputs=next_inputs),
            self.component_states(packed),
        )
        if not self.slots:
            return felt, states
        driving = None if fresh is None else fresh[self._fresh_inputs :]
        moved = self.components.advance(states, driving, self.x(packed), interval.at)
        return self._with_components(felt, *moved), moved.states

    def _with_components(
        self, step: Interval, after: States, start: States, end: States
    ) -> Interval:
        forces = None
        if any(slot.place == "force" for slot in self.slots):
            forces = self._force(start), self._force(end)
        return step._replace(
            at=seen_row(self._felt, start, step.at),
            next_inputs=true_inputs(self._felt, after, step.next_inputs),
            next_processes=totals(self.slots, end, "process") or None,
            forces=forces,
        )

    def _force(self, states: States) -> Float[Array, " own"]:
        forces = totals(self.slots, states, "force")
        zeros = {leaf.name: jnp.zeros(len(leaf.tangent), self.dtype) for leaf in self.state.leaves}
        return jnp.concatenate([forces.get(name, zero).ravel() for name, zero in zeros.items()])

    def _sensed(self, channels: Channels, packed: Packed, at: At) -> tuple[Packed, At]:
        """The user's state and the row, at the moment that this sensor's reading shows."""
        if (line := self._delays.get(channels.name)) is None:
            return self._own(packed), at
        force = self._force(self.component_states(packed))
        step = Interval(typical_step(at), at.inputs, at.processes, (force, force))
        earlier = line.earlier(packed[line.span], self._own(packed), self.motion, step)
        return earlier, at._replace(t=at.t - line.delay)

    def _own(self, packed: Packed) -> Packed:
        return packed[: self.state.packed_size]

    @property
    def _copied(self) -> list[int]:
        return [row for line in self._delays.values() for row in line.rows]

    def _delay_lines(self, x: Any, at: At) -> dict[str, DelayLine]:
        lines, start = {}, self.state.packed_size + self.components.size
        for channels in self.sensors:
            sensor = channels.sensor
            if sensor.delay is not None:
                read = channels.leaves_read(x, at)
                leaves = [leaf for leaf, flag in zip(self.state.leaves, read, strict=True) if flag]
                delay, leaves = sensor.delay.astype(self.dtype), leaves or [self.state.leaves[0]]
                lines[channels.name] = DelayLine(
                    delay, sensor.delay_rows, self.state, leaves, start
                )
                start = lines[channels.name].span.stop
        return lines

    def _sensors_read_errors(self, x: Any, at: At) -> bool:
        return any(c.inputs_read(x, at)[leaf] for c in self.sensors for leaf in self._white.leaves)


def limit_size(what: str, count: int, most: int) -> None:
    if count > most:
        raise ValueError(
            f"The model has {count} {what}, and the limit is {most}. "
            "Does an array have time along an axis other than its first?"
        )

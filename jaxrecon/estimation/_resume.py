"""Going on from one row of an earlier result.

The row is put before the new record, with no readings, and its joint state takes the prior's place.
So the step across the cut is an ordinary one, driven by that row's inputs.
"""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxrecon.estimation._belief import Belief, Parts
from jaxrecon.estimation._passes import Pass, histories, moments_about, void_if
from jaxrecon.estimation._step import start
from jaxrecon.kernels import Covariance, diagonal, safe_sqrt
from jaxrecon.model import At, Data
from jaxrecon.model._bounded import Bounded
from jaxrecon.model._data import _changed
from jaxrecon.model._dates import Dates, as_clock
from jaxrecon.model._joint import Joint
from jaxrecon.model._layout import Layout
from jaxrecon.model._motion import Packed, value_and_jacobian
from jaxrecon.model._system import System

if TYPE_CHECKING:
    from jaxrecon.estimation._estimate import Estimate


class Prior(NamedTuple):
    """What one filter goes on from."""

    mean: Packed
    covariance: Covariance
    memories: tuple[Any, ...]


class Checkpoint(eqx.Module):
    """One row of a result, for `start=`."""

    time: Float[Array, ""]
    elapsed: Float[Array, ""]
    clock: tuple[Float[Array, ""], Dates] | None  # any one time, in seconds and as a date
    inputs: Any
    priors: tuple[Prior, Prior]  # the second filter solves for the consider parameters
    layout: Layout = eqx.field(static=True)
    components: tuple[str, ...] = eqx.field(static=True)
    histories: tuple[str, ...] = eqx.field(static=True)  # the parts that the memories belong to


class Kept(NamedTuple):
    """What an `Estimate` keeps of its two filters, beyond its moments."""

    memories: tuple[Any, Any]  # at every row
    # The last beliefs. Their factors have twice the digits of `Estimate.cov`.
    last: Float[Array, "2 numbers"]

    @staticmethod
    def of(own: Pass, solved: Pass) -> "Kept":
        last = [ravel_pytree(_gaussian(each.last))[0] for each in (own, solved)]
        return Kept((own.remembered, solved.remembered), jnp.stack(last))


def as_checkpoint(start: Any) -> Checkpoint | None:
    if start is None or isinstance(start, Checkpoint):
        return start
    if not hasattr(start, "_checkpoint"):
        raise TypeError(
            f"start= takes an Estimate, its at_row(k) or a FilterState, not {type(start).__name__}"
        )
    return start._checkpoint()


@eqx.filter_jit
def checkpoint_at(estimate: "Estimate", row: int) -> Checkpoint:
    if estimate.time.ndim > 1:
        return jax.vmap(lambda one: checkpoint_at(one, row))(estimate)
    steps, whole, kept = estimate.time.size, estimate._whole, estimate._kept
    if not -steps <= row < steps:
        raise ValueError(f"row must be one of the estimate's {steps}; given {row}")
    time, dates, inputs, mean, cov, memories = jax.tree.map(
        lambda column: column[row],
        (
            estimate.time,
            estimate._dates,
            estimate.inputs,
            whole.mean,
            whole.cov,
            kept.memories if kept else ((), ()),
        ),
    )
    gaussians = [(mean, Covariance.from_matrix(cov, check=False))] * 2
    example = mean, cov[0], Covariance(cov, cov)
    flat, unravel = ravel_pytree(example)
    if kept and row % steps == steps - 1 and kept.last.shape == (2, flat.size):
        # The estimate may have been cut, widened or joined to another since it was made.
        last = [unravel(each) for each in kept.last]
        anchor, offset, covariance = last[0]
        made = moments_about(whole.layout, anchor, offset, covariance.matrix, jnp.array(False))
        std, close = safe_sqrt(diagonal(cov)), jnp.finfo(cov.dtype).eps ** 0.5
        blur = close * (std + close * 16 * whole.layout.magnitudes(mean))
        same = (jnp.abs(whole.layout.minus(made.mean, mean)) <= blur).all()
        same &= (jnp.abs(made.std - std) <= close * std).all()
        exact = [centred(whole.layout, *each) for each in last]
        gaussians = jax.tree.map(lambda a, b: jnp.where(same, a, b), exact, gaussians)
    own, solved = (
        Prior._make((*pair, each)) for pair, each in zip(gaussians, memories, strict=True)
    )
    clock = dates and (time, dates)
    components, histories = _components(whole), tuple(sorted(estimate.adaptation))
    elapsed = (time - estimate.time[max(row % steps - 1, 0)]).astype(cov.dtype)
    return Checkpoint(
        time, elapsed, clock, inputs, (own, solved), whole.layout, components, histories
    )


def checkpoint_of(system: System, beliefs: tuple[Belief, ...], histories: Any) -> Checkpoint:
    """A stream's, with no clock yet."""

    def prior(belief: Belief) -> Prior:
        mean, covariance = void_if(belief.fault.fatal, centred(system.layout, *_gaussian(belief)))
        return Prior(mean, covariance, belief.memories)

    own, solved = prior(beliefs[0]), prior(beliefs[-1])
    at, names = beliefs[0].at, (_components(system), tuple(sorted(histories)))
    return Checkpoint(at.t, at.elapsed, None, at.inputs, (own, solved), system.layout, *names)


def on_its_clock(data: Data, start: Checkpoint) -> Data:
    """Dates count their seconds from where the earlier record's did."""
    if data.dates is not None and not (start.clock is None and data.dates.differences):
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data.dates)):
            raise TypeError("start=: under jit or vmap, give the data's times in seconds")
        seconds, _ = as_clock(data.dates.index(), "Data time", start.clock or (0.0, None))
        data = _changed(data, time=seconds)
    if not any(isinstance(time, jax.core.Tracer) for time in (data.time, start.time)):
        first, last = np.ravel(data.time)[0], np.max(np.asarray(start.time))
        if first < last:
            raise ValueError(
                f"start= is at t = {last:.12g}, after the data's first row at {first:.12g}. Give "
                "only the rows that follow it"
            )
    return data


def after(start: Checkpoint, data: Data) -> Data:
    """The record with the resumed row before it."""
    check_inputs(start, jax.tree.map(lambda column: column[0], data.inputs))
    gaps = jax.tree.map(lambda column: jnp.full_like(column[0], jnp.nan), data.readings)
    samples = data.samples and tuple(
        replace(
            each,
            number=jnp.append(0, each.number + 1 - each.number[0]).astype(each.number.dtype),
            age=jnp.pad(each.age, (1, 0)),
        )
        for each in data.samples
    )
    time, readings, inputs = _before(
        (start.time, gaps, start.inputs), (data.time, data.readings, data.inputs)
    )
    return _changed(data, time=time, readings=readings, inputs=inputs, samples=samples, dates=None)


def guess_after(start: Checkpoint, system: System, guess: Any) -> Any:
    mean, covariance, _ = start.priors[0]
    if isinstance(guess, Joint):
        if guess.layout == system.layout:
            mean, cov = _before((mean, covariance.matrix), (guess.mean, guess.cov))
            return system.joint(mean, cov)
        guess = guess.state.unpack(guess.mean)
    return guess if guess is None else _before(system.x(mean), guess)


def resumed(
    system: System, parts: Parts, at: At, prior: Prior, origin: Checkpoint
) -> tuple[System, Parts]:
    """A filter that starts from this prior. Parts other than the earlier ones start afresh."""
    if (system.layout, _components(system)) != (origin.layout, origin.components):
        raise ValueError(
            f"start= has {_describe(origin.layout, origin.components)}, and this model and data "
            f"have {_describe(system.layout, _components(system))}. The state's leaves and their "
            "kinds, the components, the delays and the inputs' noise and clocks must all match"
        )
    fresh = start(system, parts, at)
    same = tuple(sorted(histories(system, parts, fresh))) == origin.histories
    if same and jax.tree.map(jnp.shape, fresh.memories) == jax.tree.map(jnp.shape, prior.memories):
        memories = jax.tree.map(
            lambda old, new: old.astype(new.dtype), prior.memories, fresh.memories
        )
        parts = eqx.tree_at(
            lambda p: p.remembered, parts, memories, is_leaf=lambda node: node is None
        )
    gaussian = jax.tree.map(lambda leaf: leaf.astype(system.dtype), prior[:2])
    going_on: Any = copy.copy(system)
    going_on.prior = lambda at: gaussian
    return going_on, parts


def check_inputs(start: Checkpoint, inputs: Any) -> None:
    earlier, later = (jax.tree.map(jnp.shape, each) for each in (start.inputs, inputs))
    if earlier != later:
        raise ValueError(f"start= has inputs of shapes {earlier}, and the new rows have {later}")


def centred(
    layout: Layout, anchor: Packed, offset: Float[Array, " n"], covariance: Covariance
) -> tuple[Packed, Covariance]:
    """The same Gaussian, anchored at its mean. That may lie outside a leaf's bounds."""
    bounded = [leaf for leaf in layout.leaves if isinstance(leaf.kind, Bounded)]
    rows = np.array([row for leaf in bounded for row in leaf.tangent], int)
    places = np.array([place for leaf in bounded for place in leaf.packed], int)
    mean = layout.plus(anchor, offset)
    if layout.curved:
        _, turn = value_and_jacobian(lambda step: layout.plus(anchor, step), layout.minus, offset)
        covariance = covariance.transform(turn.at[rows, rows].set(1))
    return mean.at[places].set(anchor[places] + offset[rows]), covariance


def _gaussian(belief: Belief) -> tuple[Packed, Float[Array, " n"], Covariance]:
    return belief.anchor, belief.offset, belief.covariance


def _before(row: Any, rows: Any) -> Any:
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), row, rows)


def _components(owner: System | Joint) -> tuple[str, ...]:
    return tuple(slot.name for slot in owner.slots)


def _describe(layout: Layout, components: tuple[str, ...]) -> str:
    kinds = sorted({type(leaf.kind).__name__ for leaf in layout.leaves if leaf.kind})
    details = ", ".join([*kinds, *(f"component {name!r}" for name in components)])
    return f"{layout.size} states in {len(layout.leaves)} leaves" + f" ({details})" * bool(details)

"""The smoother's last pass, kept whole. Every question about the posterior is algebra on it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxrecon.estimation._belief import Belief, Parts, Prediction
from jaxrecon.estimation._correct import Correction
from jaxrecon.estimation._driver import Settings, final_pass, set_up, status_of, worse
from jaxrecon.estimation._passes import Record, scan_rows
from jaxrecon.estimation._running import run_model
from jaxrecon.estimation._status import Status
from jaxrecon.estimation._step import start
from jaxrecon.kernels import (
    Covariance,
    Link,
    condition,
    gram,
    matmul,
    matvec,
    sandwich,
    smooth_backward,
)
from jaxrecon.model import Data, Model
from jaxrecon.model._system import System

T = TypeVar("T")


class Step(NamedTuple):
    """All that the filter found at one row, or at every row with time first."""

    belief: Belief
    link: Link
    correction: Correction
    prediction: Prediction

    @property
    def noise_before(self) -> Covariance:
        """What the dynamics, the inputs and the parts added on the way to this row."""
        return cast(Covariance, self.correction.forecast.fresh)

    @property
    def noise_after(self) -> Covariance:
        """What consider parameters and `HoldCovariance` gave back after the update."""
        return beyond(self.correction.covariance, self.correction.update.posterior)


class Adjoint(NamedTuple):
    """What the later readings say of a state of covariance P (Bierman 1973).

    They move its mean by `P @ pull`, and take `P @ information @ P` from its covariance. With
    consider parameters, `response` takes that place in the smoother's covariance with the filter.
    """

    pull: Float[Array, "*steps n"]
    information: Float[Array, "*steps n n"]
    response: Float[Array, "*steps n n"]


class Trace(NamedTuple):
    system: System
    parts: Parts
    record: Record
    prior: Covariance
    steps: Step
    status: Status
    failed: Bool[Array, ""]  # a smoother that has only not converged keeps its numbers
    skipped: int  # one for the row that a resumed record starts from

    def own(self, tree: T) -> T:
        """The rows that belong to the data."""
        return row_of(tree, slice(self.skipped, None))


def ask(
    question: Callable[..., T],
    model: Model,
    data: Data,
    settings: Settings,
    throw: bool,
    *arguments: Any,
    solving: bool = False,
) -> T:
    """`question(trace, *arguments)`, compiled. `solving` solves for consider parameters too."""
    answer: Any = run_model(_answer, model, data, settings, question, solving, *arguments)
    if throw:
        answer.status.check()
    return answer


@eqx.filter_jit
def _answer(
    model: Model,
    data: Data,
    settings: Settings,
    question: Callable[..., T],
    solving: bool,
    *arguments: Any,
) -> T:
    filters, record, settings = set_up(model, data, settings)
    result = reference = None
    if settings.passes > 1 or settings.guess is not None or settings.parts.outliers:
        system, parts = filters[0]
        result, reference, _ = final_pass(system, parts, record, *settings[1:4])

    system, parts = filters[-1 if solving else 0]
    _, steps, told = scan_rows(system, parts, record, reference, True, Step)
    prior = start(system, parts, row_of(record.at, 0)).covariance
    faults = told.faults if result is None else worse(result.faults, told.faults)
    skipped = int(settings.start is not None)
    fault, blurred = row_of((faults, told.scores.blurred), slice(skipped, None))
    status = status_of(system, fault, jnp.where(blurred.any(), blurred.argmax(), -1))
    trace = Trace(system, parts, record, prior, steps, status, fault.fatal[-1], skipped)
    return question(trace, *arguments)


def adjoints(links: Link, considered: np.ndarray) -> tuple[Adjoint, Adjoint]:
    """At each row: for the filtered state, and for the predicted one."""

    def back(later: Adjoint, link: Link) -> tuple[Adjoint, tuple[Adjoint, Adjoint]]:
        seen, removed = matmul(link.whitener, link.jacobian).T, matmul(link.gain, link.jacobian)
        kept, schmidt = identity - removed, identity - jnp.where(considered[:, None], 0, removed)
        here = Adjoint(
            matvec(seen, link.whitened) + matvec(kept.T, later.pull),
            gram(seen) + sandwich(kept.T, later.information),
            gram(seen) + matmul(matmul(kept.T, later.response), schmidt),
        )
        backward = link.transition.T
        earlier = Adjoint(
            matvec(backward, here.pull), *(sandwich(backward, each) for each in here[1:])
        )
        return earlier, (later, here)

    identity = jnp.eye(considered.size, dtype=links.shift.dtype)
    zero = jnp.zeros_like(identity)
    return lax.scan(back, Adjoint(zero[0], zero, zero), links, reverse=True)[1]


def smoothed_as_read(steps: Step) -> tuple[Float[Array, "steps n"], Float[Array, "steps n n"]]:
    """The state that each row's sensors saw, given all the readings, from its prediction.

    That is the state before `noise_after`, with every entry solved for.
    """

    def finish(shift: Array, cov: Array, step: Step) -> tuple[Array, Array]:
        update, after = step.correction.update, step.noise_after
        if after.factor.size:
            undone = condition(update.posterior, jnp.eye(shift.size, dtype=shift.dtype), after)
            shift = matvec(undone.gain, shift)
            cov = undone.posterior.matrix + sandwich(undone.gain, cov)
        return matvec(update.gain, step.correction.forecast.innovation) + shift, cov

    return smooth_backward(steps.link, None, finish, cast(Any, steps))


def beyond(total: Covariance, part: Covariance) -> Covariance:
    """The noise that `Covariance.add` put after `part`, to make `total`."""
    return Covariance(total.factor[:, part.factor.shape[1] :], total.matrix - part.matrix)


def row_of(tree: T, index: Any) -> T:
    return jax.tree.map(lambda column: column[index], tree)

"""Which combinations of states the data leave as uncertain as they were."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import linalg

from jaxrecon.estimation._driver import smoothing
from jaxrecon.estimation._passes import void_if
from jaxrecon.estimation._status import Status
from jaxrecon.estimation._trace import Step, Trace, ask, row_of
from jaxrecon.kernels import Covariance, safe_reciprocal, safe_sqrt, sandwich, smooth_backward
from jaxrecon.model import Data, Model
from jaxrecon.model._layout import element_names
from jaxrecon.model._system import System

_SLIGHTEST_TERM = 0.05  # of a direction's largest, in smoothed sigmas: a smaller one goes unsaid


class Observability(eqx.Module):
    """What the readings add to the prior, at one row. Print it for the words.

    Attributes:
        names: The states, with the components' after the user's.
        ratios: For each of a set of independent combinations, largest first, its sigma given the
            readings over its sigma without them. NaN for one that is exactly known beforehand.
        directions: A row for each combination: the change in each state, in its own units, that
            moves that combination alone by one prior sigma.
        std: Each state's sigma given the readings.
        prior_std: The same without them.
        threshold: The ratio from which a combination counts as undetermined.
        row: Where in the record this holds.
        status: The smoother's.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    ratios: Float[Array, " n"]
    directions: Float[Array, "n n"]
    std: Float[Array, " n"]
    prior_std: Float[Array, " n"]
    threshold: float = eqx.field(static=True)
    row: int = eqx.field(static=True)
    status: Status

    @property
    def undetermined(self) -> list[dict[str, float]]:
        """The changes of state that the readings cannot see, each in as few states as possible.

        Each gives the states that change together, and by how much for 1 of the first.
        """
        if self.ratios.ndim > 1:
            raise ValueError(
                "This is a batch. Pick one with jax.tree.map(lambda a: a[run], result)"
            )
        self.status.check()
        std = np.asarray(self.std, float)
        weak = np.asarray(self.directions, float)[np.asarray(self.ratios) >= self.threshold]
        if not len(weak):
            return []
        found = []
        for terms in _echelon(weak * np.divide(1, std, np.zeros_like(std), where=std > 0)):
            said = np.flatnonzero(np.abs(terms) >= _SLIGHTEST_TERM * np.abs(terms).max())
            changes = (terms * std)[said]
            found.append((said.tolist(), (changes / changes[0]).tolist()))
        return [
            {self.names[index]: change for index, change in zip(*each, strict=True)}
            for each in sorted(found)
        ]

    def __str__(self) -> str:
        if self.status.traced or self.ratios.ndim > 1 or not self.status.ok:
            return f"Observability of {', '.join(self.names)}: {self.status!r}"
        found, ratios = self.undetermined, np.asarray(self.ratios)
        determined = ratios[ratios < self.threshold]
        lines = [f"At row {self.row}, the data determine every combination of the states."]
        if found:
            lines = [f"At row {self.row}, the data do not determine:", *map(_in_words, found)]
        if determined.size:
            lines.append(
                f"{'Of the rest, the' if found else 'The'} least determined keeps "
                f"{100 * determined.max():.2g}% of its prior sigma."
            )
        known = np.take(self.names, np.flatnonzero(np.asarray(self.prior_std) == 0))
        if known.size:
            lines.append(f"Exactly known at this row, and so not examined: {', '.join(known)}.")
        return "\n".join(lines)

    __repr__ = __str__


def observability(
    model: Model,
    data: Data,
    *,
    row: int = 0,
    threshold: float = 0.9,
    throw: bool = True,
    **options: Any,
) -> Observability:
    """Find the combinations of states that the data do not determine.

    The smoothed covariance is compared with the one that the prior and the dynamics would give
    alone, so the answer does not depend on units. Consider parameters are solved for.

    Args:
        model: What is estimated, and how it is seen.
        data: The readings and inputs.
        row: Whose state to examine; a negative one counts from the end.
        threshold: A combination is undetermined if it keeps this share of its sigma, or more.
        throw: As for `smooth`.
        **options: Those of `smooth`. Here `passes` is 5 by default: one pass linearises each row
            about a different estimate, which makes a nonlinear model seem to see what it cannot.

    Returns:
        A report that prints in words, and lists the `undetermined` combinations.
    """
    if not 0 < threshold < 1:
        raise ValueError(f"threshold must lie between 0 and 1; given {threshold}")
    data, settings = smoothing(model, data, **{"passes": 5} | options)
    return ask(_compare, model, data, settings, throw, int(row), float(threshold), solving=True)


def _compare(trace: Trace, row: int, threshold: float) -> Observability:
    system, steps, count = trace.system, trace.steps, len(trace.own(trace.record.readings))
    if not -count <= row < count:
        raise ValueError(f"row must be one of the record's {count}; given {row}")
    row %= count
    place, names = row - count, _names(system)

    def unaided(earlier: Covariance, step: Step) -> tuple[Covariance, Covariance]:
        later = earlier.transform(step.link.transition).add(step.noise_before).compress()
        return later, later

    priors = lax.scan(unaided, trace.prior, steps)[1]
    prior = row_of(priors, place).take(range(len(names)))
    cov = smooth_backward(steps.link)[1][place, : len(names), : len(names)]
    prior, cov = lax.stop_gradient((prior, cov))

    # Whiten by the prior, in the directions that it leaves open to working precision.
    std = safe_sqrt(prior.variances)
    scale = safe_reciprocal(std)
    axes, widths, _ = jnp.linalg.svd(scale[:, None] * prior.factor, full_matrices=False)
    is_open = widths > jnp.finfo(std.dtype).eps ** (3 / 8)
    whitener = jnp.where(is_open, safe_reciprocal(widths), 0)[:, None] * axes.T * scale
    left, turned = jnp.linalg.eigh(sandwich(whitener, cov) - jnp.diag((~is_open).astype(std.dtype)))
    ratios = jnp.where(jnp.sort(is_open), safe_sqrt(left), jnp.nan)
    directions = (std[:, None] * axes * widths) @ turned
    ratios, directions, smoothed, std = void_if(
        trace.failed, (ratios[::-1], directions.T[::-1], safe_sqrt(jnp.diag(cov)), std)
    )
    return Observability(names, ratios, directions, smoothed, std, threshold, row, trace.status)


def _echelon(rows: np.ndarray) -> np.ndarray:
    """Mixtures of the rows, in which each has a column to itself."""
    basis = linalg.orth(rows.T).T
    leading = linalg.qr(basis, pivoting=True)[2][: len(basis)]
    return np.linalg.solve(basis[:, leading], basis)


def _names(system: System) -> tuple[str, ...]:
    components = [
        f"errors.{entry}{suffix}"
        for slot in system.slots
        for entry in element_names(slot.name, slot.shape)
        for suffix in ("", *(f".{name or 'rate'}" for name in slot.derivatives))
    ]
    return (*system.state.names, *components)


def _in_words(changes: dict[str, float]) -> str:
    (first, _), *others = changes.items()
    if not others:
        return f"- {first}."
    moves = [
        f"{name} {'rises' if change > 0 else 'falls'} by {abs(change):.3g}"
        for name, change in others
    ]
    together = " and ".join(filter(None, [", ".join(moves[:-1]), moves[-1]]))
    return f"- {first}: the readings hardly change if it rises by 1 while {together}."

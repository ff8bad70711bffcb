"""Parts for `outliers=`: each weighs a reading by how far it lies from all the other evidence."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats
from jaxtyping import Array, Bool, Float

from jaxrecon.estimation._forecast import Forecast
from jaxrecon.kernels import diagonal, matvec, safe_reciprocal, safe_sqrt, squared_norms
from jaxrecon.model._settings import setting
from jaxrecon.model._system import System

Channels = Float[Array, "*channels"]


class Outliers(eqx.Module):
    """The interface of `outliers=`: a rule that weighs a reading by its residual, in sigmas.

    Write both methods as elementwise JAX functions. Settings are fields, which may be `Free`, with
    their bounds in `setting_ranges: ClassVar = {"field": (lower, upper)}`. The filter takes a
    run of disowned readings that agree for a jump of the state, unless the rule has a static
    `recover` that is false.
    """

    @abc.abstractmethod
    def weight(self, residual: Channels) -> Channels:
        """From one for a trusted reading to zero for a rejected one. It divides the variance."""

    @abc.abstractmethod
    def log_density(self, residual: Channels) -> Channels:
        """A normalised density, so that tuning cannot gain by disowning readings."""


Rules = Outliers | Mapping[str, Outliers | None]


class Gate(Outliers):
    """Reject a reading outside the chi-square bound that holds `probability` of the good ones.

    In the likelihood, the normal density continues past the bound as an inverse square. A
    probability of one rejects nothing. With `recover`, a run of rejected readings that agree is
    taken for a jump of the state, and followed.
    """

    probability: Any
    recover: bool = eqx.field(static=True, default=True, kw_only=True)
    setting_ranges: ClassVar = {"probability": (0.0, 1.0)}

    def __init__(self, probability: Any = 0.999, *, recover: bool = True) -> None:
        self.recover = bool(recover)
        self.probability = setting(probability, "Gate probability", above=0, maximum=1)

    @property
    def _bound(self) -> Float[Array, ""]:
        """In sigmas. An open gate gets a finite stand-in, which keeps gradients finite."""
        return -special.ndtri(jnp.where(self.probability < 1, 1 - self.probability, 0.5) / 2)

    def weight(self, residual: Channels) -> Channels:
        return ((jnp.abs(residual) <= self._bound) | (self.probability == 1)).astype(residual.dtype)

    def log_density(self, residual: Channels) -> Channels:
        bound, size = self._bound, jnp.abs(residual)
        tails = 2 * bound * stats.norm.pdf(bound)
        beyond = 2 * jnp.log(jnp.maximum(size / bound, 1))
        inside = stats.norm.logpdf(jnp.minimum(size, bound))
        gated = inside - beyond - jnp.log(self.probability + tails)
        return jnp.where(self.probability == 1, stats.norm.logpdf(residual), gated)


class Huber(Outliers):
    """Huber's (1964) weight: past `threshold` sigmas, a reading pulls no harder."""

    threshold: Any
    recover: ClassVar[bool] = False  # no reading loses its pull, so there is no lock to leave
    setting_ranges: ClassVar = {"threshold": (0.0, math.inf)}

    def __init__(self, threshold: Any = 2.0) -> None:
        self.threshold = setting(threshold, "Huber threshold", above=0)

    def weight(self, residual: Channels) -> Channels:
        return self.threshold / jnp.maximum(jnp.abs(residual), self.threshold)

    def log_density(self, residual: Channels) -> Channels:
        bound, size = self.threshold, jnp.abs(residual)
        inside = jnp.minimum(size, bound)
        mass = 2 * stats.norm.cdf(bound) - 1 + 2 * stats.norm.pdf(bound) / bound
        return stats.norm.logpdf(inside) - bound * (size - inside) - jnp.log(mass)


class StudentT(Outliers):
    """The weight of Student's t with `dof` degrees of freedom, capped at one.

    The pull of a wild reading falls smoothly to nothing, so a disturbance is ridden out for as long
    as it lasts, and a true jump is followed only slowly. `recover` is as for `Gate`.
    """

    dof: Any
    recover: bool = eqx.field(static=True, default=False, kw_only=True)
    setting_ranges: ClassVar = {"dof": (0.0, math.inf)}

    def __init__(self, dof: Any = 4.0, *, recover: bool = False) -> None:
        self.recover = bool(recover)
        self.dof = setting(dof, "StudentT dof", above=0)

    def weight(self, residual: Channels) -> Channels:
        return jnp.minimum((self.dof + 1) / (self.dof + residual**2), 1)

    def log_density(self, residual: Channels) -> Channels:
        return stats.t.logpdf(residual, self.dof)


class Screening(NamedTuple):
    weight: Channels
    added_variance: Channels
    log_likelihood: Float[Array, ""]

    def apply(self, forecast: Forecast) -> Forecast:
        return forecast.with_sensor_noise(self.added_variance).keeping(self.weight > 0)

    @property
    def invalid(self) -> Bool[Array, " m"]:
        """A rule gave a weight that is no weight. Rejecting the reading would hide that."""
        return ~((self.weight >= 0) & (self.weight <= 1))


def screen(
    rules: Rules, system: System, forecast: Forecast, barred: Bool[Array, " m"] | None
) -> Screening:
    """Weigh each channel, dividing the variance of its residual by the weight."""
    spans = _rules_by_span(rules, system)
    ruled = np.zeros(system.channel_count, bool)
    for span, rule in spans:
        ruled[span] = rule is not None
    whitener = forecast.condition().whitener
    counted = diagonal(whitener) != 0
    residual, precision = _peel(whitener, matvec(whitener, forecast.innovation), ruled)

    def by_rule(method: str, gaussian: Callable[[Array], Array]) -> Array:
        pieces = []
        for span, rule in spans:
            own = residual[span]
            piece = jnp.asarray((gaussian if rule is None else getattr(rule, method))(own))
            if piece.shape not in (own.shape, ()):
                raise ValueError(
                    f"{type(rule).__name__}.{method} must give a number for each residual: "
                    f"expected shape {own.shape}, given {piece.shape}"
                )
            pieces.append(jnp.broadcast_to(piece.astype(own.dtype), own.shape))
        return jnp.concatenate(pieces)

    weight = by_rule("weight", jnp.ones_like)
    if barred is not None:
        weight = jnp.where(barred, 0, weight)
    log_density = by_rule("log_density", stats.norm.logpdf)
    terms = log_density + jnp.log(jnp.where(counted, precision, 1)) / 2
    return Screening(
        weight=weight,
        added_variance=(1 - weight) * safe_reciprocal(weight * precision),
        log_likelihood=jnp.sum(jnp.where(counted, terms, 0)).astype(residual.dtype),
    )


def recovering(rules: Rules | None, system: System) -> np.ndarray:
    """Flag the channels whose disowned readings may show that the state has jumped."""
    flags = np.zeros(system.channel_count, bool)
    for span, rule in _rules_by_span(rules, system) if rules else ():
        flags[span] = rule is not None and getattr(rule, "recover", True)
    return flags


def _rules_by_span(rules: Rules, system: System) -> list[tuple[slice, Outliers | None]]:
    if isinstance(rules, Outliers):
        return [(slice(None), rules)]
    for name in rules:
        system.channels_of(name, "outliers")
    return [(channels.span, rules.get(channels.name)) for channels in system.sensors]


def _peel(
    whitener: Float[Array, "m m"], whitened: Channels, ruled: np.ndarray
) -> tuple[Channels, Channels]:
    """Each channel's residual in sigmas, and its precision, given the channels better than it.

    The channel that most disagrees with all the others is scored and set aside, then the worst of
    the rest, and so on. One wild reading thus neither hides in a wide prior nor taints the others.
    A channel's column of the whitener gives its residual, and projecting that column out sets it
    aside. The densities multiply to the joint one, by the chain rule.

    Channels under no rule are never in doubt, so they go last, and bear witness against the others.
    """

    def set_aside(carried: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        columns, rest, waiting, residuals, precisions = carried
        precision = squared_norms(columns)
        normaliser = safe_reciprocal(safe_sqrt(precision))
        residual = matvec(columns, rest) * normaliser
        worst = jnp.argmax(jnp.where(waiting, jnp.where(ruled, jnp.abs(residual), -1), -2))
        chosen = jnp.arange(waiting.size) == worst
        direction = columns[worst] * normaliser[worst]
        columns = columns - matvec(columns, direction)[:, None] * direction
        return (
            jnp.where((waiting & ~chosen)[:, None], columns, 0),
            rest - residual[worst] * direction,
            waiting & ~chosen,
            jnp.where(chosen, residual, residuals),
            jnp.where(chosen, precision, precisions),
        ), None

    zeros = jnp.zeros_like(whitened)
    start: tuple[Array, ...] = whitener.T, whitened, jnp.ones(whitened.size, bool), zeros, zeros
    (*_, residuals, precisions), _ = lax.scan(set_aside, start, length=whitened.size)
    return residuals, precisions

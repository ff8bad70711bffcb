"""What a filter is given, what it carries from step to step, and what it reports.

A belief is `anchor (+) offset`, with its covariance in the tangent space at the anchor. The anchor
is where the prediction landed, and stays put through the update, so that the filter and the
smoother use one chart for each step.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxrecon.estimation._adaptation import Adaptation
from jaxrecon.estimation._guards import Fault
from jaxrecon.estimation._methods import EKF, Method
from jaxrecon.estimation._outliers import Outliers, Rules
from jaxrecon.estimation._recovery import Rival
from jaxrecon.kernels import Covariance
from jaxrecon.model import At
from jaxrecon.model._motion import Packed


class Parts(eqx.Module):
    method: Method
    adapt: tuple[Adaptation, ...]
    outliers: Rules | None
    remembered: tuple[Any, ...] | None  # the memories of `adapt` to go on from, if not fresh ones

    def __init__(self, method: Any, adapt: Any, outliers: Any, remembered: Any = None) -> None:
        self.remembered = remembered
        self.method = EKF() if method is None else method
        self.adapt = tuple(adapt) if isinstance(adapt, list | tuple) else (adapt,) * bool(adapt)
        rules = [outliers]
        if isinstance(outliers, Mapping):
            rules = list(outliers.values())
            outliers = dict(outliers) or None
        self.outliers = outliers
        for field, example, fits in (
            ("method", "EKF()", isinstance(self.method, Method)),
            (
                "adapt",
                "[AdaptSensorNoise(name)]",
                all(isinstance(p, Adaptation) for p in self.adapt),
            ),
            (
                "outliers",
                'Gate(), or {"sensor": Gate()}',
                all(isinstance(rule, Outliers | None) for rule in rules),
            ),
        ):
            if not fits:
                raise TypeError(
                    f"{field}= takes parts such as {example}; given {getattr(self, field)!r}"
                )


class Point(NamedTuple):
    """Where to linearise, as an offset from the anchor, and the spread for sigma points."""

    offset: Float[Array, " n"]
    spread: Covariance | None

    @staticmethod
    def of(method: Method, offset: Float[Array, " n"], covariance: Covariance) -> "Point":
        return Point(offset, covariance.compress() if method._uses_spread else None)


class Reference(NamedTuple):
    """What earlier passes found. If `active`, the model is linearised at their estimate."""

    mean: Float[Array, "*steps packed"] | None
    cov: Float[Array, "*steps n n"] | None
    active: Bool[Array, "*steps"]
    barred: Bool[Array, "*steps m"] | None = None  # readings to reject, whatever they look like
    jump: Float[Array, "*steps n n+1"] | None = None  # a factor of further process noise
    cautious: Bool[Array, "*steps"] | None = None  # see `Forecast.underweighted`

    @property
    def relinearizes(self) -> bool:
        return self.mean is not None


class Belief(NamedTuple):
    anchor: Packed
    offset: Float[Array, " n"]
    covariance: Covariance
    relinearize_at: Point | None
    memories: tuple[Any, ...]
    at: At
    started: Bool[Array, ""]  # false while this is the prior, which needs no prediction
    fault: Fault
    rival: Rival | None = None  # with outlier rules


class Prediction(NamedTuple):
    anchor: Packed
    offset: Float[Array, " n"]
    transition: Float[Array, "n n"]
    noise: Covariance
    fault: Fault


class Scores(NamedTuple):
    """How the readings compared with their prediction. NaN where there was no reading."""

    innovation: Float[Array, "*steps m"]
    std: Float[Array, "*steps m"]
    whitened: Float[Array, "*steps m"]
    weight: Float[Array, "*steps m"] | None
    log_likelihood: Float[Array, "*steps"]
    blurred: Bool[Array, "*steps"]  # a sensor's noise was lost in the rounding of its prediction
    recovered: Bool[Array, "*steps"] | None = None  # with outlier rules: a jump was let in

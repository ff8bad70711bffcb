"""Intervals and chi-square bounds, from sums over runs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxrecon.studies._trial import Terms


class Interval(NamedTuple):
    """An estimate and the ends of its confidence interval."""

    value: Any
    low: Any
    high: Any

    def __format__(self, spec: str) -> str:
        if np.ndim(self.value):
            return repr(self)
        value, low, high = (format(float(number), spec or ".4g") for number in self)
        return "-" if np.isnan(self.value) else f"{value} [{low}, {high}]"

    def __str__(self) -> str:
        return format(self)


class ChiSquare(NamedTuple):
    """A statistic per degree of freedom, and the bounds that hold it if the filter is right."""

    mean: Any
    low: Any
    high: Any
    dof: Any

    @property
    def average(self) -> float:
        """The statistic per degree of freedom over all steps; one for a consistent filter."""
        with np.errstate(invalid="ignore"):
            return float(np.nansum(self.mean * self.dof) / np.sum(self.dof))

    @property
    def inside(self) -> float:
        """The share of steps at which the statistic lies within its bounds."""
        within = (self.low <= self.mean) & (self.mean <= self.high)
        with np.errstate(invalid="ignore"):
            return float(np.sum(within) / np.sum(np.asarray(self.dof) > 0))


@dataclass(frozen=True)
class Score:
    """How one quantity fared over the runs that succeeded.

    Attributes:
        rmse: The root mean square error.
        bias: The mean error, estimate minus truth.
        nees: The mean of (error / reported sigma) squared; one if the sigmas are right.
        coverage: The share of true values inside the reported 95% band.
        std: The root mean square of the reported sigma.
        count: How many values were scored.
    """

    rmse: Interval
    bias: Interval
    nees: Interval
    coverage: Interval
    std: Any
    count: Any


def chi_square(total: Any, dof: Any, confidence: float) -> ChiSquare:
    from scipy.special import chdtri

    tail = (1 - confidence) / 2
    some = np.where(np.asarray(dof) > 0, dof, np.nan)
    return ChiSquare(total / some, chdtri(some, 1 - tail) / some, chdtri(some, tail) / some, dof)


def pointwise_score(sums: np.ndarray, confidence: float) -> Score:
    """The score of each entry, from its `Terms` summed over the runs."""
    s = Terms(*sums)
    with np.errstate(all="ignore"):
        return _score(
            s,
            s.count,
            confidence,
            error=_variance(s.error, s.count, s.error2, s.error, s.count, s.count),
            error2=_variance(s.error2, s.count, s.error4, s.error2, s.count, s.count),
            z2=_variance(s.z2, s.banded, s.z4, s.z2, s.banded, s.banded),
            trials=s.banded,
        )


def pooled_score(sums: np.ndarray, products: np.ndarray, runs: int, confidence: float) -> Score:
    """The score of all entries together; `products` sums the outer products of runs' totals."""
    s = Terms(*sums.reshape(len(sums), -1).sum(axis=1))
    row = Terms(*range(len(s)))

    def variance(top: int, bottom: int) -> Any:
        moments = products[top, top], products[top, bottom], products[bottom, bottom]
        return _variance(s[top], s[bottom], *moments, np.float64(runs))

    with np.errstate(all="ignore"):
        share, spread = s.covered / s.banded, variance(row.covered, row.banded)
        return _score(
            s,
            runs,
            confidence,
            error=variance(row.error, row.count),
            error2=variance(row.error2, row.count),
            z2=variance(row.z2, row.banded),
            trials=np.minimum(share * (1 - share) / spread, s.banded) if spread > 0 else runs,
        )


def paired_ratio(products: np.ndarray, confidence: float) -> Interval:
    """The ratio of two estimators' RMSE over the runs in which both succeeded.

    `products[i, j]` sums the first's mean square error to the power i times the second's to j.
    """
    runs, top, bottom = products[0, 0], products[1, 0], products[0, 1]
    with np.errstate(all="ignore"):
        variance = _variance(top, bottom, products[2, 0], products[1, 1], products[0, 2], runs)
        squared = _positive(top / bottom, _quantile(runs, confidence) * np.sqrt(variance))
    return Interval(*map(np.sqrt, squared))


def _score(
    s: Terms, runs: Any, confidence: float, error: Any, error2: Any, z2: Any, trials: Any
) -> Score:
    quantile = _quantile(runs, confidence)
    bias, reach = s.error / s.count, quantile * np.sqrt(error)
    return Score(
        rmse=Interval(*map(np.sqrt, _positive(s.error2 / s.count, quantile * np.sqrt(error2)))),
        bias=Interval(bias, bias - reach, bias + reach),
        nees=_positive(s.z2 / s.banded, quantile * np.sqrt(z2)),
        coverage=_wilson(s.covered / s.banded, trials, quantile),
        std=np.sqrt(s.variance / s.banded),
        count=np.rint(s.count).astype(int),
    )


def _variance(top: Any, bottom: Any, top2: Any, cross: Any, bottom2: Any, runs: Any) -> Any:
    """The sampling variance of a ratio of two sums over independent runs, to first order."""
    ratio = top / bottom
    scatter = top2 - 2 * ratio * cross + ratio**2 * bottom2
    # More negative than rounding allows means that the squares underflowed in float32.
    scatter = np.where(scatter < -1e-3 * top2, np.nan, np.maximum(scatter, 0))
    return scatter / bottom**2 * runs / (runs - 1)


def _quantile(runs: Any, confidence: float) -> Any:
    from scipy.special import stdtrit

    return stdtrit(runs - 1, (1 + confidence) / 2)


def _positive(value: Any, reach: Any) -> Interval:
    """An interval that is symmetric in the logarithm, as suits a mean of squares."""
    factor = np.exp(reach / np.where(value > 0, value, 1))
    return Interval(value, value / factor, value * factor)


def _wilson(share: Any, trials: Any, quantile: Any) -> Interval:
    """Wilson's score interval, which keeps its width when every value is covered."""
    pull = quantile**2 / trials
    centre = (share + pull / 2) / (1 + pull)
    reach = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return Interval(share, np.maximum(centre - reach, 0), np.minimum(centre + reach, 1))

"""The tests of one channel's normalised innovations, which need no model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrecon.studies._statistics import ChiSquare, chi_square

TESTS = 5  # size, size stretch by stretch, outliers or runs of them, bias, whiteness
STRETCHES = 8
MOST_REJECTED = 0.1
_LAGS = 10
_FAR = 3.0  # sigmas
_SHORTEST_LOCKOUT = 5  # readings; a shorter run that ends is a burst, which is what a gate is for
_DOUBT = 10  # times the risk of a fault: less evidence will do to withhold a claim


@dataclass(frozen=True)
class Channel:
    """The tests of one channel's normalised innovations, which should be white and N(0, 1).

    Attributes:
        count: The readings tested: those present, not rejected and not left out.
        rejected: The readings that an outlier gate rejected.
        bias: The mean, in sigmas.
        nis: The mean square, which should lie between `nis_low` and `nis_high`; robust
            weights may leave it lower.
        autocorrelation: The correlation of each reading's innovation with the next one's.
        whiteness_p: The p-value of Ljung and Box's (1978) test, on up to ten lags.
        problems: What is wrong, in words.
        left_out: The readings whose predicted spread came from a wide prior.
    """

    count: int
    rejected: int
    bias: float
    nis: float
    nis_low: float
    nis_high: float
    autocorrelation: float
    whiteness_p: float
    problems: tuple[str, ...]
    left_out: int = 0

    @property
    def ok(self) -> bool:
        return not self.problems


class Finding(NamedTuple):
    """One failed test. Among those of a kind, the most severe speaks for the rest."""

    kind: str
    channel: str
    severity: float
    text: str


class Series(NamedTuple):
    """One channel along the whole record, NaN where it has no reading."""

    time: Float[np.ndarray, " steps"]
    value: Float[np.ndarray, " steps"]
    std: Float[np.ndarray, " steps"]
    whitened: Float[np.ndarray, " steps"]
    weight: Float[np.ndarray, " steps"]
    wide: Bool[np.ndarray, " steps"]

    def tested(self, risk: float) -> Bool[np.ndarray, " steps"]:
        """A wide prior excuses a small innovation, but not one that contradicts even it."""
        used = np.isfinite(self.whitened) & (self.weight != 0)
        return used & ~(self.wide & (np.abs(self.whitened) <= _outlier_limit(used.sum(), risk)))


def under_wide_prior(std: Float[np.ndarray, " steps"], states: int) -> Bool[np.ndarray, " steps"]:
    """The readings whose predicted sigma is far above that of the readings that follow.

    A prior is often made wider than anyone believes, and the innovations that use it up are then
    small. There is at most one for each state. They come first, unless a state is first seen later.
    """
    from scipy.ndimage import median_filter

    rows, wide = np.flatnonzero(np.isfinite(std)), np.zeros(len(std), bool)
    if not len(rows):
        return wide
    half = states + 5
    following = median_filter(np.pad(std[rows], (0, 2 * half), "edge"), 2 * half + 1)[half:-half]
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = std[rows] / following / np.where(np.arange(len(rows)) < states, 2, 10)
    widest = np.argsort(-excess)[:states]
    wide[rows[widest[excess[widest] > 1]]] = True
    return wide


def examine(
    name: str, series: Series, risk: float, suspect: bool = False
) -> tuple[Channel, list[Finding]]:
    """Test one channel. `suspect` says that the model is known to lack something slow."""
    from scipy.special import ndtri

    tested, rejected = series.tested(risk), int(np.sum(series.weight == 0))
    values, count = series.whitened[tested], int(tested.sum())
    left_out = int(np.sum(np.isfinite(series.whitened) & (series.weight != 0))) - count
    found = _lockout(name, series, risk)
    if rejected > max(1, MOST_REJECTED * (count + left_out + rejected)):
        text = (
            f"{rejected} of the {count + left_out + rejected} readings of {name} were rejected: "
            "the filter may have lost track, or its noise is set too low."
        )
        found.append(Finding("rejected", name, rejected, text))
    figures = [np.nan] * 6
    if count:
        size = chi_square(np.sum(values**2), count, 1 - risk)
        bias, (correlations, whiteness) = float(np.mean(values)), _whiteness(values)
        # Against the larger of the predicted and the seen spread, so that one fault is told once.
        biased = abs(bias) * np.sqrt(count) > -ndtri(risk / 2) * max(1.0, np.std(values))
        steady = abs(bias) * np.sqrt(count) > -ndtri(min(_DOUBT * risk, 0.5) / 2) * np.std(values)
        white = whiteness >= min(_DOUBT * risk, 0.5) and not (steady or suspect)
        found += _wrong_size(name, series, tested, size, risk, white)
        if biased:
            text = (
                f"The innovations of {name} are biased by {bias:+.2g} sigma: "
                "the model lacks an offset or a steady force."
            )
            found.append(Finding("biased", name, abs(bias), text))
        if whiteness < risk:
            found.append(_correlated(name, correlations))
        figures = [bias, *map(float, size[:3]), float(correlations[0]), whiteness]
    problems = tuple(finding.text for finding in found)
    return Channel(count, rejected, *figures, problems, left_out), found  # type: ignore[call-arg, arg-type]


def _lockout(name: str, series: Series, risk: float) -> list[Finding]:
    """A run of readings set aside, too long for chance at the rate seen in the rest."""
    present = np.isfinite(series.weight)
    time, value, std, _, weight, _ = (column[present] for column in series)
    aside = (weight == 0) | ((weight < 1) & (np.abs(value) > _FAR * std))
    starts, stops = np.flatnonzero(np.diff(np.r_[0, aside, 0])).reshape(-1, 2).T
    lengths = (stops - starts) * ((stops - starts >= _SHORTEST_LOCKOUT) | (stops == len(aside)))
    if not lengths.any():
        return []
    worst, length = lengths.argmax(), int(lengths.max())
    rate = (aside.sum() - length + 1) / (len(aside) - length + 2)
    if length < 3 or len(aside) * rate**length >= risk:
        return []
    run = slice(starts[worst], stops[worst])
    fate = "rejected" if not weight[run].any() else "given little weight"
    end = "the end" if run.stop == len(aside) else f"{time[run][-1]:.12g}"
    text = (
        f"{length} readings of {name} in a row were {fate}, from time {time[run][0]:.12g} to "
        f"{end}: the sensor failed there, or the filter lost track and shut out good readings."
    )
    return [Finding("lockout", name, length, text)]


def _wrong_size(
    name: str, series: Series, tested: np.ndarray, size: ChiSquare, risk: float, white: bool
) -> list[Finding]:
    """The one finding that best explains innovations of the wrong size."""
    time, values, weights = series.time[tested], series.whitened[tested], series.weight[tested]
    limit, rejected = _outlier_limit(len(values), risk), np.sum(series.weight == 0)
    # Weights and gates shrink even good innovations, so "too small" is judged without them.
    unweighted = np.minimum(values**2 / weights, np.maximum(values**2, limit**2))
    unscreened = (unweighted.sum() + rejected * unweighted.max()) / (len(values) + rejected)
    wild = np.abs(values) > limit
    rest = chi_square(np.sum(values[~wild] ** 2), np.sum(~wild), 1 - risk)
    if wild.any() and wild.sum() <= max(1, MOST_REJECTED * len(values)) and rest.mean <= rest.high:
        worst = np.argmax(np.abs(values))
        text = (
            f"{name} has {wild.sum()} outlier{'s' * bool(wild.sum() > 1)}, the worst "
            f"{abs(values[worst]):.3g} sigma at time {time[worst]:.12g}."
        )
        return [Finding("outliers", name, abs(values[worst]), text)]
    opening = f"The innovations of {name} are {_times(size.mean)} the predicted size"
    if size.mean > size.high:
        advice = "the noise is set too low or the model is wrong, so the error bars are too narrow"
        return [Finding("large", name, size.mean, f"{opening}: {advice}.")]
    if unscreened < size.low and white:
        advice = "the noise is set too high, so the error bars are wider than they need be"
        return [Finding("small", name, -size.mean, f"{opening}: {advice}.")]
    if unscreened < size.low:
        advice = (
            "errors that persist also make them small, so the error bars may still be too narrow"
        )
        return [Finding("persistent", name, -size.mean, f"{opening}, but {advice}.")]

    stretches = np.array_split(np.arange(len(values)), np.clip(len(values) // 10, 1, STRETCHES))
    totals = np.array([np.sum(values[stretch] ** 2) for stretch in stretches])
    local = chi_square(totals, np.array(list(map(len, stretches))), 1 - risk / len(stretches))
    unweighted_means = np.array([np.mean(unweighted[stretch]) for stretch in stretches])
    excess = np.maximum(local.mean / local.high, 2 - unweighted_means / local.low)
    if excess.max() <= 1:
        return []
    worst = np.argmax(excess)
    start, end = time[stretches[worst][[0, -1]]]
    text = (
        f"The innovations of {name} are {_times(local.mean[worst])} the predicted size from time "
        f"{start:.6g} to {end:.6g}: the noise changes along the record, and the model's does not."
    )
    return [Finding("changing", name, excess.max(), text)]


def _correlated(name: str, correlations: np.ndarray) -> Finding:
    """Tuning can whiten the first lag alone, so a later one is named if it is much the stronger."""
    lag = int(np.argmax(np.abs(correlations)))
    if abs(correlations[lag]) > 2 * abs(correlations[0]):
        pairs, cause = f"those {lag + 1} readings apart", "the model lacks a slow or periodic term"
    else:
        lag, pairs = 0, "neighbours"
        cause = (
            "the filter trusts its dynamics too much, or the sensor's errors are correlated"
            if correlations[0] > 0
            else "the filter may follow the noise, as when the process noise is set too high"
        )
    text = (
        f"The innovations of {name} are not white ({pairs} correlate by "
        f"{correlations[lag]:+.2f}): {cause}."
    )
    return Finding("correlated", name, abs(correlations[lag]), text)


def _outlier_limit(count: int, risk: float) -> float:
    from scipy.special import ndtri

    return -ndtri(risk / (2 * max(count, 1)))


def _times(mean_square: float) -> str:
    return f"{np.sqrt(mean_square):.3g} times"


def _whiteness(values: np.ndarray) -> tuple[np.ndarray, float]:
    """The autocorrelations from lag one, and the p-value of the Ljung-Box test."""
    from scipy.special import chdtrc

    count, centred = len(values), values - np.mean(values)
    lags = np.arange(1, min(_LAGS, count // 10) + 1)
    if not len(lags) or not centred.any():
        return np.full(1, np.nan), np.nan
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    statistic = count * (count + 2) * np.sum(correlations**2 / (count - lags))
    return correlations, float(chdtrc(len(lags), statistic))

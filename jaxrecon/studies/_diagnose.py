"""Whether a filter's innovations behave as its model says that they should."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrecon.estimation import Estimate
from jaxrecon.model._layout import element_names
from jaxrecon.studies._statistics import ChiSquare, chi_square
from jaxrecon.studies._text import Printable, table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_TESTS = 5  # size, size stretch by stretch, outliers, bias, whiteness
_STRETCHES = 8
_LAGS = 10
_MOST_REJECTED = 0.1


@dataclass(frozen=True)
class Channel:
    """The tests of one channel's normalised innovations, which should be white and N(0, 1).

    Attributes:
        count: The readings tested: those present and not rejected.
        rejected: The readings that an outlier gate rejected.
        bias: The mean, in sigmas.
        nis: The mean square, which should lie between `nis_low` and `nis_high`; robust
            weights may leave it lower.
        autocorrelation: The correlation of each reading's innovation with the next one's.
        whiteness_p: The p-value of Ljung and Box's (1978) test, on up to ten lags.
        problems: What is wrong, in words.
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

    @property
    def ok(self) -> bool:
        return not self.problems


@dataclass(frozen=True, repr=False)
class Diagnosis(Printable):
    """A filter's consistency, judged from its innovations alone.

    Attributes:
        problems: What is wrong, in words; empty if nothing is.
        channels: The tests of each channel, as "sensor" or "sensor[index]".
        nis: The normalised innovation squared per reading, over the whole record.
        step_nis: The same at each step, with the bounds for that step's number of readings.
        normalized: Each channel's normalised innovations, NaN where a reading is missing.
    """

    problems: list[str]
    channels: dict[str, Channel]
    nis: ChiSquare
    step_nis: ChiSquare
    normalized: dict[str, np.ndarray]
    time: np.ndarray
    confidence: float

    @property
    def ok(self) -> bool:
        return not self.problems

    @property
    def verdict(self) -> str:
        if self.problems:
            return " ".join(self.problems)
        return (
            f"The filter is consistent: the innovations of its {int(self.nis.dof)} readings are "
            "white, unbiased and of the size that it predicts."
        )

    def to_dict(self) -> dict[str, Any]:
        """The findings as plain values for JSON, with None for NaN."""

        def plain(numbers: dict[str, Any]) -> dict[str, Any]:
            return {
                key: np.asarray(value).item() if np.isfinite(value) else None
                for key, value in numbers.items()
            }

        return {
            "ok": self.ok,
            "verdict": self.verdict,
            "problems": self.problems,
            "confidence": self.confidence,
            "nis": plain(self.nis._asdict()),
            "channels": {name: plain(_numbers(found)) for name, found in self.channels.items()},
        }

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each channel."""
        import pandas as pd

        rows = {name: _numbers(channel) for name, channel in self.channels.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("channel")

    def to_xarray(self) -> "xr.Dataset":
        """The channels' tests, their normalised innovations, and the NIS at each step."""
        normalized = np.reshape(list(self.normalized.values()), (-1, len(self.time)))
        return (
            self.to_pandas()
            .to_xarray()
            .assign(
                normalized=(("time", "channel"), normalized.T),
                step_nis=("time", self.step_nis.mean),
                step_nis_low=("time", self.step_nis.low),
                step_nis_high=("time", self.step_nis.high),
            )
            .assign_coords(time=self.time)
            .assign_attrs(verdict=self.verdict, confidence=self.confidence)
        )

    def _summary(self) -> str:
        header = ("channel", "readings", "rejected", "bias", "NIS", "bounds", "lag 1", "white (p)")
        rows = [
            (
                *(name, c.count, c.rejected, f"{c.bias:+.2f}", f"{c.nis:.3g}"),
                *(f"{c.nis_low:.2f} to {c.nis_high:.2f}", f"{c.autocorrelation:+.2f}"),
                f"{c.whiteness_p:.2g}",
            )
            for name, c in self.channels.items()
        ]
        return "\n".join([*(self.problems or [self.verdict]), table(header, rows)])


def diagnose(estimate: Estimate, *, confidence: float = 0.99) -> Diagnosis:
    """Test the innovations of a result of `filter` or `smooth`, and say what is wrong in words.

    Each channel is tested for size (over the record, and stretch by stretch), outliers, bias and
    whiteness. The tests share `1 - confidence` between them, so that is the most often that a
    consistent filter is faulted, however many channels it has.
    """
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    time = np.asarray(estimate.time)
    if time.ndim != 1:
        raise ValueError("diagnose takes one run; for a batch, see monte_carlo.")
    normalized, weights = {}, {}
    for sensor, innovations in estimate.innovations.items():
        for index, name in enumerate(element_names(sensor, innovations.whitened.shape[1:])):
            normalized[name] = np.reshape(innovations.whitened, (len(time), -1))[:, index]
            weights[name] = np.reshape(innovations.weight, (len(time), -1))[:, index]
    normalized = {name: np.asarray(values, float) for name, values in normalized.items()}

    risk = (1 - confidence) / (_TESTS * max(len(normalized), 1))
    channels, squares = {}, np.full((len(normalized), len(time)), np.nan)
    for row, (name, values) in enumerate(normalized.items()):
        weight = np.asarray(weights[name])
        used, rejected = np.isfinite(values) & (weight != 0), int(np.sum(weight == 0))
        channels[name] = _test(
            name, _Series(time[used], values[used], weight[used], rejected), risk
        )
        squares[row, used] = values[used] ** 2
    total, dof = np.nansum(squares, axis=0), np.isfinite(squares).sum(axis=0)

    problems = [problem for channel in channels.values() for problem in channel.problems]
    if not estimate.status.ok:
        problems = [f"The filter failed. {estimate.status.message}"]
    elif not problems and not dof.any():
        problems = ["There are no readings by which to judge the filter."]
    return Diagnosis(
        problems=problems,
        channels=channels,
        nis=chi_square(total.sum(), dof.sum(), confidence),
        step_nis=chi_square(total, dof, confidence),
        normalized=normalized,
        time=time,
        confidence=confidence,
    )


class _Series(NamedTuple):
    """The readings of one channel that the filter used."""

    time: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    rejected: int


def _test(name: str, series: _Series, risk: float) -> Channel:
    from scipy.special import ndtri

    values, rejected = series.values, series.rejected
    count, problems = len(values), []
    if rejected > max(1, _MOST_REJECTED * (count + rejected)):
        problems.append(
            f"{rejected} of the {count + rejected} readings of {name} were rejected: "
            "the filter may have lost track, or its noise is set too low."
        )
    if not count:
        return Channel(0, rejected, np.nan, np.nan, np.nan, np.nan, np.nan, np.nan, tuple(problems))

    size = chi_square(np.sum(values**2), count, 1 - risk)
    problems += _size_problems(name, series, size, risk)
    bias = float(np.mean(values))
    # Against the larger of the predicted and the seen spread, so that one fault is told once.
    if abs(bias) * np.sqrt(count) > -ndtri(risk / 2) * max(1.0, np.std(values)):
        problems.append(
            f"The innovations of {name} are biased by {bias:+.2g} sigma: "
            "the model lacks an offset or a steady force."
        )
    autocorrelation, whiteness = _whiteness(values)
    if whiteness < risk:
        cause = (
            "the filter trusts its dynamics too much, or the sensor's errors are correlated"
            if autocorrelation > 0
            else "the filter may follow the noise, as when the process noise is set too high"
        )
        problems.append(
            f"The innovations of {name} are not white (neighbours correlate by "
            f"{autocorrelation:+.2f}): {cause}."
        )
    nis, low, high = map(float, size[:3])
    return Channel(
        count, rejected, bias, nis, low, high, autocorrelation, whiteness, tuple(problems)
    )


def _size_problems(name: str, series: _Series, size: ChiSquare, risk: float) -> list[str]:
    """The one finding that best explains innovations of the wrong size."""
    from scipy.special import ndtri

    time, values, weights, rejected = series
    limit = -ndtri(risk / (2 * len(values)))
    # Weights and gates shrink even good innovations, so "too small" is judged without them.
    unweighted = np.minimum(values**2 / weights, np.maximum(values**2, limit**2))
    unscreened = (unweighted.sum() + rejected * unweighted.max()) / (len(values) + rejected)
    wild = np.abs(values) > limit
    rest = chi_square(np.sum(values[~wild] ** 2), np.sum(~wild), 1 - risk)
    if wild.any() and wild.sum() <= max(1, _MOST_REJECTED * len(values)) and rest.mean <= rest.high:
        worst = np.argmax(np.abs(values))
        return [
            f"{name} has {wild.sum()} outlier{'s' * bool(wild.sum() > 1)}, the worst "
            f"{abs(values[worst]):.3g} sigma at time {time[worst]:.12g}."
        ]
    if size.mean > size.high or unscreened < size.low:
        advice = (
            "the noise is set too low or the model is wrong, so the error bars are too narrow"
            if size.mean > 1
            else "the noise is set too high, so the error bars are wider than they need be"
        )
        return [f"The innovations of {name} are {_times(size.mean)} the predicted size: {advice}."]

    stretches = np.array_split(np.arange(len(values)), np.clip(len(values) // 10, 1, _STRETCHES))
    totals = np.array([np.sum(values[stretch] ** 2) for stretch in stretches])
    local = chi_square(totals, np.array(list(map(len, stretches))), 1 - risk / len(stretches))
    unweighted_means = np.array([np.mean(unweighted[stretch]) for stretch in stretches])
    excess = np.maximum(local.mean / local.high, 2 - unweighted_means / local.low)
    if excess.max() <= 1:
        return []
    worst = np.argmax(excess)
    start, end = time[stretches[worst][[0, -1]]]
    return [
        f"The innovations of {name} are {_times(local.mean[worst])} the predicted size from time "
        f"{start:.6g} to {end:.6g}: the noise changes along the record, and the model's does not."
    ]


def _times(mean_square: float) -> str:
    return f"{np.sqrt(mean_square):.3g} times"


def _whiteness(values: np.ndarray) -> tuple[float, float]:
    """The autocorrelation at lag one, and the p-value of the Ljung-Box test."""
    from scipy.special import chdtrc

    count, centred = len(values), values - np.mean(values)
    lags = np.arange(1, min(_LAGS, count // 10) + 1)
    if not len(lags) or not centred.any():
        return np.nan, np.nan
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    statistic = count * (count + 2) * np.sum(correlations**2 / (count - lags))
    return float(correlations[0]), float(chdtrc(len(lags), statistic))


def _numbers(channel: Channel) -> dict[str, Any]:
    numbers = asdict(channel) | {"ok": channel.ok}
    del numbers["problems"]
    return numbers

"""The test of each addition to a sensor: a score test at zero, and a fit if that shows promise."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrecon.studies._linear_record import LinearRecord
from jaxrecon.studies._tails import state_jumps, student_gain
from jaxrecon.studies._trial_fit import Variant
from jaxrecon.studies._trial_pass import Changes

FEWEST_READINGS = 20  # from which a noise level can be learned
AS_GOOD = 3.0  # a difference in log-likelihood that decides nothing
MOST_LISTED = 6  # channels, each with a size of its own
_RUNG = 3.0  # the ratio of one trial correlation time to the last
_WORTH_FITTING = 1.0  # the gain in log-likelihood that a slow error must promise
_LONG_DELAYS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])  # in readings


class Suspect(NamedTuple):
    """A sensor, by its channels that have readings and noise."""

    name: str
    channels: np.ndarray
    linear: bool  # false for angles and rotations
    robust: bool  # whether it already has a rule for outliers


class Addition(NamedTuple):
    kind: str  # a field of `Changes`, or "tails"
    sensor: str  # empty for a force, which is no sensor's
    entries: np.ndarray  # the channels that it affects; for a force, the state
    margin: float  # the gain in log-likelihood beyond what chance allows
    variant: Variant
    dof: float = np.nan
    share: float = 1.0  # of the fitted size, that the inputs' noise cannot account for
    shift: float = 0.0  # by which the readings were moved before a delay was fitted
    rivals: tuple["Addition", ...] = ()

    @property
    def delay(self) -> float:
        return float(self.shift + self.share * self.variant.changes.delay[self.entries[0]])


class _ScoreTest(NamedTuple):
    margin: float
    chance: float  # the gain in log-likelihood that chance allows
    knobs: np.ndarray
    share: float  # of the gain, as in `Addition`


def try_steady(base: Variant, one: Suspect, kind: str, risk: float) -> Iterator[Addition]:
    """An offset or a scale factor, in every channel or in one alone."""
    entries, choices = getattr(base.places, kind), [([one.channels], risk)]
    if len(one.channels) > 1:
        choices = [([alone], risk / 2 / len(one.channels)) for alone in one.channels[:, None]]
        choices.append((list(one.channels[:, None]), risk / 2))
    tests = [_score_test(base, [entries[g] for g in groups], part) for groups, part in choices]
    best = int(np.argmax([test.margin for test in tests]))
    if tests[best].margin > -AS_GOOD:
        yield _fit_means(base, tests[best], kind, one.name, np.concatenate(choices[best][0]))


def try_delay(base: Variant, one: Suspect, risk: float) -> Iterator[Addition]:
    """A short delay follows the predicted rate. A long one is first cut down by moving readings."""
    test = _score_test(base, [base.places.delay[one.channels]], risk)
    best = None
    if test.margin > -AS_GOOD:
        best = _fit_means(base, test, "delay", one.name, one.channels)
    times, gain, shift, moved = _times(base.record, one), 0.0, 0.0, base
    # Moving readings also smooths the noise of inputs, which only the score test allows for.
    movable = one.linear and (base.record.rate_slope is None or test.margin > 0)
    spacing = np.median(np.diff(times)) if movable and len(times) >= FEWEST_READINGS else 0
    for delay in spacing * _LONG_DELAYS if spacing else ():
        early, late = base.record.shifted(one.channels, delay, spacing / 4)
        trial, unmoved = moved.run(record=early), base.run(record=late)
        if not trial.log_posterior + trial.promise() - unmoved.log_posterior > max(gain / 2, 1):
            break
        trial = trial.fitted()
        if not (found := trial.log_posterior - unmoved.fitted().log_posterior) > gain:
            break
        gain, shift, moved = found, float(delay), trial
    if gain > test.chance:
        rest = _score_test(moved, [base.places.delay[one.channels]], risk)
        long = _fit_means(moved, rest, "delay", one.name, one.channels)
        if best is None or long.margin + gain > best.margin:
            best = long._replace(margin=long.margin + gain, shift=shift)
    if best:
        yield best


def try_force(base: Variant, states: int, risk: float) -> Iterator[Addition]:
    """A steady force on one state: a fault of the dynamics, for which no sensor is to blame."""
    tests = [_score_test(base, [place], risk) for place in base.places.force[:states, None]]
    best = int(np.argmax([test.margin for test in tests]))
    if tests[best].margin > 0:
        yield _fit_means(base, tests[best], "force", "", np.array([best]))


def try_slow(base: Variant, suspects: Sequence[Suspect], risk: float) -> Iterator[Addition]:
    """A Gauss-Markov error in every channel or in one alone, at the best of a ladder of times."""
    ladders = [_ladder(_times(base.record, one)) for one in suspects]
    # At zero variance, one pass scores a rung for every sensor.
    at_zero = []
    for rung in range(max(map(len, ladders))):
        times = base.times.copy()
        for one, ladder in zip(suspects, ladders, strict=True):
            times[one.channels] = ladder[rung] if rung < len(ladder) else 1
        at_zero.append(base.run(times=times))

    unit = typical_variances(base)
    for one, ladder in zip(suspects, ladders, strict=True):
        if not len(ladder):
            continue
        pools, found = noise_pools(base.record, one.channels), []
        tests = [([one.channels], risk)]
        if len(pools) > 1:
            tests = [([one.channels], risk / 2), (pools, risk / 2 / len(pools))]
        for groups, part in tests:
            starts = [
                (at_zero[rung].freeing(_slow_knobs(base, [group], unit)), rung, group)
                for group in groups
                for rung in range(len(ladder))
            ]
            start, rung, group = max(starts, key=lambda each: each[0].promise())
            if start.promise() < _WORTH_FITTING:
                continue
            # Half of all records promise nothing, and neighbouring rungs are nearly the same test.
            chance = bar(part * 4 / max(len(ladder), 2), 1)
            best = _climb(start, group, ladder, rung)
            if best.log_posterior - base.log_posterior > chance - AS_GOOD:
                # It may have found better noise levels, for which the slow error earns no credit.
                without = base.run(values=best.values[:-1]).fitted()
                gain = best.log_posterior - max(base.log_posterior, without.log_posterior)
                found.append(Addition("slow", one.name, group, gain - chance, best))
        if found:
            yield _sized(max(found, key=lambda addition: addition.margin), unit)


def _climb(start: Variant, channels: np.ndarray, ladder: np.ndarray, rung: int) -> Variant:
    """Fit the slow error from rung to rung while that helps, and then between the best three."""

    def fitted(variant: Variant, time: float) -> Variant:
        times = variant.times.copy()
        times[channels] = time
        return variant.run(times=times).fitted()

    fits = {rung: start.fitted()}
    while untried := [r for r in (rung - 1, rung + 1) if 0 <= r < len(ladder) and r not in fits]:
        fits[untried[0]] = fitted(fits[rung], ladder[untried[0]])
        rung = max(fits, key=lambda r: fits[r].log_posterior)
    if rung in (0, len(ladder) - 1):
        return fits[rung]
    low, mid, high = (fits[rung + r].log_posterior for r in (-1, 0, 1))
    if not 0 < (bend := 2 * mid - low - high) < np.inf:
        return fits[rung]
    between = fitted(fits[rung], ladder[rung] * _RUNG ** ((high - low) / (2 * bend)))
    return max(fits[rung], between, key=lambda variant: variant.log_posterior)


def _sized(slow: Addition, unit: np.ndarray) -> Addition:
    """With a sigma for each of a few channels, whose units may differ."""
    best, pools = slow.variant, noise_pools(slow.variant.record, slow.entries)
    if slow.margin <= 0 or not 1 < len(pools) <= MOST_LISTED:
        return slow
    knobs = np.hstack([best.knobs[:, :-1], _slow_knobs(best, pools, unit)])
    values = np.r_[best.values[:-1], np.full(len(pools), best.values[-1])]
    return slow._replace(variant=best._replace(knobs=knobs, values=values).fitted())


def _slow_knobs(base: Variant, groups: Sequence[np.ndarray], unit: np.ndarray) -> np.ndarray:
    knobs = knobs_for(base.places, [base.places.slow[group] for group in groups])
    knobs[base.places.slow] *= unit[:, None]
    return knobs


def try_tails(base: Variant, one: Suspect, risk: float) -> Iterator[Addition]:
    from scipy.ndimage import maximum_filter1d

    if one.robust:
        return
    outcome, used, found = base.outcome, np.asarray(base.record.used) > 0, []
    pools, jump = noise_pools(base.record, one.channels), maximum_filter1d(outcome.jump, 3)
    for pool in pools:
        place, row = np.nonzero(used[:, pool].T)
        outlier = outcome.outlier[row, pool[place]]
        gain, dof = student_gain(outlier)
        found.append((0.0 if gain and state_jumps(outlier, jump[row]) else gain, dof))
    gains, dofs = np.transpose(found)
    worst = gains.argmax()
    # Half of all normal records gain nothing, so two tests cost the risk of one.
    alone, together = (
        bar(risk / len(pools) if len(pools) > 1 else 2 * risk, 1),
        bar(risk, len(pools)),
    )
    margins = gains[worst] - alone, gains.sum() - together
    entries = pools[worst] if margins[0] > margins[1] else one.channels
    yield Addition("tails", one.name, entries, max(margins), base, dofs[worst])


def _score_test(base: Variant, groups: Sequence[np.ndarray], risk: float) -> _ScoreTest:
    """Of some means, each shared by a group of entries, beside those that are already free."""
    places, outcome = base.places, base.outcome
    knobs = knobs_for(places, groups)
    free = base.knobs[:, base.knobs[places.force[0] :].any(axis=0)]
    spurious = np.zeros(len(knobs))
    if outcome.spurious is not None:
        spurious[places.scale], spurious[places.delay] = outcome.spurious

    def gain(knobs: np.ndarray, doubt: np.ndarray) -> float:
        curvature, slope, most = (
            knobs.T @ outcome.curvature @ knobs,
            outcome.seen @ knobs,
            doubt @ knobs,
        )
        unit = np.where(np.diag(curvature) > 0, np.diag(curvature), np.inf) ** -0.5
        slope = unit * (slope - np.clip(slope, np.minimum(most, 0), np.maximum(most, 0)))
        blur = np.finfo(base.prior.dtype).eps ** 0.5 * np.eye(len(unit))
        return float(slope @ np.linalg.solve(curvature * unit * unit[:, None] + blur, slope)) / 2

    sure, whole = (
        gain(np.hstack([free, knobs]), doubt) - gain(free, doubt)
        for doubt in (spurious, 0 * spurious)
    )
    chance = bar(risk, len(groups))
    return _ScoreTest(sure - chance, chance, knobs, min(sure / whole, 1) if sure * whole > 0 else 0)


def _fit_means(
    base: Variant, test: _ScoreTest, kind: str, sensor: str, entries: np.ndarray
) -> Addition:
    """The score test is the safer one on few readings, and the fit the fairer comparison."""
    variant = base.freeing(test.knobs).fitted()
    fitted = test.share * (variant.log_posterior - base.log_posterior) - test.chance
    margin = fitted if test.margin > 0 else test.margin
    return Addition(kind, sensor, entries, margin, variant, share=test.share**0.5)


def _times(record: LinearRecord, one: Suspect) -> np.ndarray:
    return np.unique(record.clock[np.asarray(record.used)[:, one.channels].any(axis=1)])


def _ladder(times: np.ndarray) -> np.ndarray:
    """From two readings' spacing to half the record. Any slower is an offset."""
    if len(times) < FEWEST_READINGS:
        return np.zeros(0)
    shortest, longest = 2 * np.median(np.diff(times)), (times[-1] - times[0]) / 2
    return shortest * _RUNG ** np.arange(1 + int(np.log(longest / shortest) / np.log(_RUNG)))


def noise_pools(record: LinearRecord, channels: np.ndarray) -> list[np.ndarray]:
    """The channels that share a noise level: each alone, but those with few readings together."""
    few = np.asarray(record.used)[:, channels].sum(axis=0) < FEWEST_READINGS
    return [*channels[~few, None], *[channels[few]] * bool(few.any())]


def typical_variances(variant: Variant) -> np.ndarray:
    """Of each channel's typical innovation."""
    return np.array(
        [1 / np.median(each[each > 0]) if each.any() else 0 for each in variant.outcome.precision.T]
    )


def knobs_for(places: Changes, groups: Sequence[np.ndarray]) -> np.ndarray:
    knobs = np.zeros((sum(map(len, places)), len(groups)))
    for column, group in enumerate(groups):
        knobs[group, column] = 1
    return knobs


def bar(risk: float, dof: int) -> float:
    """The gain in log-likelihood that so many needless parameters exceed with this probability."""
    from scipy.special import chdtri

    return chdtri(dof, risk) / 2

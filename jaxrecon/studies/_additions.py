"""Which addition to each sensor a linearised record asks for.

The noise levels are tuned first, so that a wrong level is not taken for anything else. The addition
whose gain in likelihood most exceeds what chance allows joins the model, and the other sensors are
tested again, since one sensor's fault shows in the innovations of all.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxrecon.studies._addition_tests import (
    AS_GOOD,
    Addition,
    Suspect,
    knobs_for,
    noise_pools,
    try_delay,
    try_force,
    try_slow,
    try_steady,
    try_tails,
    typical_variances,
)
from jaxrecon.studies._linear_record import LinearRecord
from jaxrecon.studies._tails import student_weights
from jaxrecon.studies._trial_fit import Variant
from jaxrecon.studies._trial_pass import Changes

_KINDS = 5
_MOST_ROUNDS = 4
# Their patterns are the filter's predictions, so a large one is fitted only in part.
_ROUGH = ("scale", "delay")


def retuned(record: LinearRecord, prior: np.ndarray, suspects: Sequence[Suspect]) -> Variant:
    """The model with the noise of each state and of each channel at its likeliest level."""
    places = Changes.places(len(prior), record.used.shape[1])
    groups = [places.process[[state]] for state in np.flatnonzero(record.process.any(axis=(0, 2)))]
    groups += [
        places.noise[group] for one in suspects for group in noise_pools(record, one.channels)
    ]
    return Variant.of(record, prior, knobs_for(places, groups)).fitted()


def find_additions(
    base: Variant, suspects: Sequence[Suspect], states: int, risk: float
) -> list[Addition]:
    """At most one for each sensor, the clearest first. `risk` is that of finding any by chance."""
    risk, waiting = risk / (_KINDS * len(suspects)), list(suspects)
    found: list[Addition] = []

    def rough(base: Variant) -> Iterator[Addition]:
        for one in waiting:
            yield from try_steady(base, one, "scale", risk) if one.linear else ()
            yield from try_delay(base, one, risk)

    while waiting and len(found) < _MOST_ROUNDS:
        tried = [*rough(base), *try_slow(base, waiting, risk)]
        leftover = max((one.margin / 2 for one in found if one.kind in _ROUGH), default=0)
        tried = [one._replace(margin=one.margin - leftover) for one in tried]
        slow = max((one for one in tried if one.kind == "slow"), key=_margin, default=None)
        if slow and slow.margin > 0 and any(one.kind in _ROUGH and one.margin > 0 for one in tried):
            surviving = {one.kind for one in rough(slow.variant) if one.margin > 0}
            tried = _beside(slow, tried, surviving, alone=len(suspects) == 1)
        for one in waiting:
            tried += [*try_steady(base, one, "offset", risk), *try_tails(base, one, risk)]

        asking = {one.sensor for one in tried if one.margin > 0}
        if found:
            # A rival that outlives the winner's cure was a fault of its own.
            rivals = tuple(rival for rival in found[-1].rivals if rival.sensor not in asking)
            found[-1] = found[-1]._replace(rivals=rivals)
        if not asking:
            break
        found.append(best := _choose([*tried, *try_force(base, states, risk)]))
        waiting = [one for one in waiting if one.name != best.sensor]
        base = _weighted(best) if best.kind == "tails" and waiting else best.variant
    return found


def unchecked(base: Variant, suspects: Sequence[Suspect]) -> list[str]:
    """The sensors in which an offset as large as an innovation would not show."""
    offsets, names = base.places.offset, []
    for one in suspects:
        information = base.outcome.curvature[np.ix_(offsets[one.channels], offsets[one.channels])]
        sigma = np.sqrt(typical_variances(base)[one.channels])
        if np.linalg.eigvalsh(information * sigma * sigma[:, None])[0] < 1:
            names.append(one.name)
    return names


def _beside(
    slow: Addition, tried: list[Addition], surviving: set[str], alone: bool
) -> list[Addition]:
    """A slow error can mimic a scale factor or a delay, and their patterns can mimic it.

    One that still shows with the slow error in the model is real, and is the simpler account. A
    lone sensor's patterns are made of its own past readings, so they must pass that test.
    """
    real = [one for one in tried if one.kind in surviving and one.margin > slow.margin / 3]
    return real or [one for one in tried if one.kind == "slow" or not alone]


def _margin(addition: Addition) -> float:
    return addition.margin


def _choose(tried: Sequence[Addition]) -> Addition:
    """The clearest, with its rivals. A tie goes to a sensor's fault, and to a late reading."""
    top = max(tried, key=_margin)

    def ties(other: Addition) -> bool:
        # The errors of a rough pattern favour one of two like sensors.
        rough = other.kind == top.kind and top.kind in _ROUGH
        return other.margin > top.margin - AS_GOOD - rough * top.margin / 4

    def far_fetched(one: Addition) -> bool:
        early = one.kind == "delay" and one.delay < 0
        return early or not one.sensor

    best, *rivals = sorted(filter(ties, tried), key=lambda one: (far_fetched(one), -one.margin))
    return best._replace(rivals=tuple(rivals))


def _weighted(tails: Addition) -> Variant:
    """The model with a sensor's wild readings given Student's weights."""
    variant, record = tails.variant, tails.variant.record
    used, weights = np.asarray(record.used) > 0, np.ones(record.used.shape)
    for _ in range(3):
        for channel in tails.entries:
            rows = used[:, channel]
            residuals = variant.outcome.outlier[rows, channel] / np.sqrt(weights[rows, channel])
            weights[rows, channel] = student_weights(residuals, tails.dof)
        variant = variant.run(record=record.weighted(weights)).fitted()
    return variant

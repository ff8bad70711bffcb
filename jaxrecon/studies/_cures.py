"""The one addition that each sensor's readings ask for, with its size and the line to write."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxrecon.estimation import Estimate
from jaxrecon.estimation._origin import Origin
from jaxrecon.model import Sensor
from jaxrecon.model._free import resolve
from jaxrecon.studies._addition_tests import FEWEST_READINGS, MOST_LISTED, Addition, Suspect, bar
from jaxrecon.studies._additions import find_additions, retuned, unchecked
from jaxrecon.studies._innovation_tests import MOST_REJECTED, Finding, Series
from jaxrecon.studies._linear_record import LinearRecord, linear_record
from jaxrecon.studies._tails import student_gain
from jaxrecon.studies._text import listing

Sensors = Mapping[str, Mapping[str, Series]]  # by sensor, and then by channel

_WORDS = {
    "offset": "an offset",
    "slow": "a slow error",
    "scale": "a scale factor",
    "delay": "a delay",
    "tails": "heavy tails",
    "force": "a steady force",
}


@dataclass(frozen=True)
class Cure:
    """The addition to one sensor that its readings ask for most clearly.

    Attributes:
        kind: "offset", "slow error", "scale factor", "delay" or "heavy tails".
        size: Roughly, and shaped like a reading: the offset, the slow error's sigma, or the
            fraction by which the readings are too large. One number for a delay, or for the degrees
            of freedom of the tails. It is on top of what the model already has.
        time: A slow error's correlation time; otherwise NaN.
        line: The keyword to write: in the `Sensor`, or for heavy tails in `filter` and `smooth`.
        alternatives: What would explain the readings about as well, in words.
        text: The verdict's sentence.
    """

    kind: Literal["offset", "slow error", "scale factor", "delay", "heavy tails"]
    size: Any
    time: float
    line: str
    alternatives: tuple[str, ...]
    text: str


class Search(NamedTuple):
    cures: dict[str, Cure]
    forces: list[str]  # sentences on what the dynamics lack
    searched: list[str]  # the sensors
    unchecked: list[str]  # those whose offset would pass for motion


def search(
    estimate: Estimate, origin: Origin, sensors: Sensors, risk: float, verify: bool
) -> Search:
    """Linearise the model once, and try every addition on every sensor."""
    names = [name for sensor in sorted(sensors) for name in sensors[sensor]]
    series = [one for sensor in sorted(sensors) for one in sensors[sensor].values()]
    screened = origin.options.get("outliers")
    # A gate that shuts out much of a channel hides the very error that is sought.
    shut = any(
        np.sum(s.weight == 0) > 2 * MOST_REJECTED * np.isfinite(s.weight).sum() for s in series
    )
    options = origin.options | ({"outliers": None} if shut else {})
    record, prior = linear_record(estimate, origin._replace(options=options))
    if not all(np.isfinite(array).all() for array in jax.tree.leaves(record)):
        return Search({}, [], [], [])
    if verify and not shut:
        _require_same(record, series)
    # The predictions that a wide prior spoils would spoil the patterns of a scale and a delay.
    record = record.weighted(1.0 - np.column_stack([one.wide for one in series]))

    model, suspects, start = resolve(origin.model), [], 0
    noisy = record.noise.any(axis=(0, 2))
    for name in sorted(sensors):
        channels = np.arange(start, start := start + len(sensors[name]))
        channels = channels[noisy[channels]]
        if record.used[:, channels].sum() >= FEWEST_READINGS:
            turns = origin.data.readings[name].shape != estimate.innovations[name].value.shape
            linear = not (turns or np.any(model.sensors[name].angles))
            robust = screened.get(name) if isinstance(screened, Mapping) else screened
            suspects.append(Suspect(name, channels, linear, robust is not None))
    if not suspects:
        return Search({}, [], [], [])
    base = retuned(record, prior, suspects)
    if not np.isfinite(base.log_posterior):
        return Search({}, [], [], [])

    cures, forces = {}, []
    for found in find_additions(base, suspects, len(estimate.names), risk):
        if found.sensor:
            own = [names.index(name) for name in sensors[found.sensor]]
            shape = estimate.innovations[found.sensor].value.shape[1:]
            where = found.sensor
            if len(found.entries) == 1:
                where = names[found.entries[0]]
            cures[found.sensor] = _fitted_cure(
                found, where, own, shape, model.sensors[found.sensor]
            )
        else:
            forces.append(
                f"A steady force on {estimate.names[found.entries[0]]}, which changes it by about "
                f"{found.variant.changes.force[found.entries[0]]:.2g} in unit time, explains the "
                "innovations better than an error of a sensor."
            )
    return Search(cures, forces, [one.name for one in suspects], unchecked(base, suspects))


def from_innovations(
    estimate: Estimate, sensors: Sensors, findings: list[Finding], risk: float
) -> dict[str, Cure]:
    """Without the model, only heavy tails and an offset can be told from wrong noise levels."""
    cures = {}
    for sensor, channels in sensors.items():
        kinds = {finding.kind for finding in findings if finding.channel in channels}
        tested = [(one, one.tested(risk)) for one in channels.values()]
        weighted = any((one.weight < 1).any() for one in channels.values())
        if kinds & {"outliers", "large"} and not weighted:
            gain, dof = max(student_gain(one.whitened[rows]) for one, rows in tested)
            if gain > bar(risk, 1):
                cures[sensor] = _cure("tails", sensor, dof, np.nan, _tails_line(dof))
        if "biased" in kinds and sensor not in cures:
            means = [one.value[rows].mean() if rows.any() else 0.0 for one, rows in tested]
            size = np.reshape(means, estimate.innovations[sensor].value.shape[1:])
            line = f"error=rc.Constant(std={_setting(size, free=True)})"
            cures[sensor] = _cure("offset", sensor, size, np.nan, line, ("a steady force",))
    return cures


def _fitted_cure(
    found: Addition, where: str, own: list[int], shape: tuple[int, ...], sensor: Sensor
) -> Cure:
    kind, time = found.kind, np.nan
    size = (
        found.dof
        if kind == "tails"
        else getattr(found.variant.changes, kind)[own].reshape(shape) * found.share
    )
    if kind == "tails":
        line = _tails_line(found.dof)
    elif kind == "delay":
        size = found.delay
        whole = size + (0.0 if sensor.delay is None else float(sensor.delay))
        line = f"delay=rc.Free({_number(whole)}, scale={_number(abs(size))})"
    elif kind == "slow":
        size, time = np.sqrt(size), float(found.variant.times[found.entries[0]])
        line = f"error=rc.GaussMarkov(std={_setting(size, True)}, time=rc.Free({_number(time)}))"
    else:
        constant = f"rc.Constant(std={_setting(size, False)})"
        line = f"error={constant}" if kind == "offset" else f"error=rc.ScaleFactor({constant})"
    rivals = tuple(
        _WORDS[rival.kind] + f" in {rival.sensor}" * bool(rival.sensor) for rival in found.rivals
    )
    return _cure(
        kind,
        where,
        size,
        time,
        line,
        rivals,
        bool(sensor.error) and "error=" in line,
    )


def _cure(
    kind: str,
    where: str,
    size: Any,
    time: float,
    line: str,
    rivals: tuple[str, ...] = (),
    further: bool = False,
) -> Cure:
    shown = np.ravel(size)[np.ravel(size) != 0] if "[" in where else np.ravel(size)
    about = listing([f"{value:.2g}" for value in shown], MOST_LISTED)
    if len(shown) > MOST_LISTED:
        about = f"{np.abs(shown).max():.2g} at most"
    amount = {
        "tails": f"like Student's t with {about} degrees of freedom",
        "slow": f"sigma about {about}, correlation time about {float(_number(time)):g}",
    }.get(kind, f"about {about}")
    place = "filter or smooth" if kind == "tails" else "its Sensor"
    text = f"The readings of {where} ask for {_WORDS[kind]} ({amount}): give {place} {line}"
    text += ", in a list with the error that it has, or tune that one." if further else "."
    if rivals:
        text += f" They fit {' or '.join(rivals[:2])} about as well."
    name: Any = _WORDS[kind].removeprefix("an ").removeprefix("a ")
    return Cure(name, size if np.ndim(size) else float(size), time, line, rivals, text)


def _tails_line(dof: float) -> str:
    return f"outliers=rc.StudentT({_number(dof)})"


def _setting(size: Any, free: bool) -> str:
    """A component's sigma: one for all channels if they are alike, or else one for each."""
    sizes = np.abs(size)
    if sizes.max() <= 3 * sizes.min() or sizes.size > MOST_LISTED or sizes.ndim > 1:
        text = _number(sizes.max())
    else:
        sizes = np.maximum(sizes, sizes[sizes > 0].min() / 100) if free else sizes
        text = f"[{', '.join(map(_number, sizes))}]"
    return f"rc.Free({text})" if free else text


def _number(value: float) -> str:
    """To two figures, as Python would write the float."""
    return repr(float(f"{value:.2g}"))


def _require_same(record: LinearRecord, series: list[Series]) -> None:
    used = np.asarray(record.used) > 0
    value, std = (np.column_stack([getattr(s, key) for s in series]) for key in ("value", "std"))
    if value.shape != used.shape or (
        used.any() and not np.median((np.abs(record.innovation - value) - 0.05 * std)[used]) <= 0
    ):
        raise ValueError(
            "This model and these data do not give the estimate's innovations. Pass the ones that "
            "made it, and the same method=, adapt= and outliers=."
        )

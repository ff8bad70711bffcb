"""Tracking as a file holds it: one row for each reading, whatever the format."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from jaxrecon.io._errors import InputError, printable

LIGHT_SPEED = 299792458.0


class Reading(NamedTuple):
    date: str
    time_scale: str
    station: str
    satellite: str
    legs: int
    observable: str
    value: float
    count_time: float = 0.0
    offset: float = 0.0
    time_tag: str = "receive"
    frame: str = ""


@dataclass(frozen=True, eq=False)
class TrackingMessage:
    """What a TDM or a CRD file holds.

    Attributes:
        readings: a row for each reading. `date` is ISO text on `time_scale`, and `time_tag` says
            which event it dates: "receive", "transmit" or "bounce". `station` received the
            signal; `legs` is 1 for a downlink, 2 for a round trip and 0 if not stated. `value` is
            in SI, and `observable` is "range", "range_rate", "magnitude" or one of a pair of
            angles: "azimuth" and "elevation"; "x_east" and "y_north"; "x_south" and "y_east"; or
            "right_ascension" and "declination", in the axes of `frame`. A Doppler count lasts
            `count_time`, and its middle is `offset` seconds after `date`.
        unsupported: a sentence for each data type that was left out, and why.
        warnings: metadata that bear on the readings but were not applied.
    """

    readings: pd.DataFrame
    unsupported: tuple[str, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        rows = self.readings
        summary = (
            f"Tracking message: {len(rows)} readings of {', '.join(rows['observable'].unique())} "
            f"from {', '.join(rows['station'].unique())}"
        )
        return "\n".join([summary, *self.unsupported, *self.warnings])


def collect(
    file: str,
    wanted: str,
    readings: Sequence[Reading],
    left_out: Counter[tuple[str, str]],
    warnings: Iterable[str],
    skip_unsupported: bool,
    details: Sequence[Mapping[str, object]] = (),
) -> TrackingMessage:
    """The readings in order, each once, with any further columns in `details`.

    `left_out` counts the lines of each data type and obstacle.
    """
    unsupported = tuple(
        printable(f"{file}: {kind} ({count} line{'s' * (count > 1)}) is not supported{obstacle}")
        for (kind, obstacle), count in left_out.items()
    )
    if not readings:
        raise InputError(*unsupported, f"{file} has no {wanted} to use")
    if unsupported and not skip_unsupported:
        raise InputError(*unsupported, "pass skip_unsupported=True to read the rest")
    rows = pd.DataFrame(readings).join(pd.DataFrame(details))
    colour = ["wavelength"] if "wavelength" in rows else []  # a laser may fire two at once
    rows = rows.drop_duplicates([*Reading._fields, *colour])
    rows = rows.sort_values(["date", "station", "observable"], ignore_index=True)
    identity = ["date", "time_scale", "time_tag", "station", "satellite", "legs", "observable"]
    if len(clashes := rows[rows.duplicated([*identity, "frame", *colour])]):
        clash = clashes.iloc[0]
        raise InputError(
            f"{file}: {clash.station} has two different values of {clash.observable} "
            f"at {clash.date}; remove one"
        )
    return TrackingMessage(rows, unsupported, tuple(map(printable, dict.fromkeys(warnings))))

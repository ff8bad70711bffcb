"""One clock for a case whose files give seconds, or dates on several time scales."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxrecon.cases.orbit._schema import OrbitCase
from jaxrecon.io import InputError
from jaxrecon.physics import timescales

_CALENDAR_ZERO = np.datetime64("2000-01-01", "us")


@dataclass(frozen=True)
class CaseClock:
    """Seconds since `epoch`, a TAI instant. Dates in tables and in the case are read on `scale`."""

    epoch: np.datetime64 | None
    scale: str

    @classmethod
    def of(cls, case: OrbitCase, scale: str, first_reading: np.datetime64 | None) -> "CaseClock":
        """Time zero is clock.epoch; failing that, with dated tracking, the start of the arc."""
        start = case.initial.time
        if case.clock.epoch is not None:
            return cls(
                calendar_instants(case.clock.epoch.seconds, scale, "clock.epoch").flat[0], scale
            )
        if first_reading is None or (start is not None and not start.dated):
            return cls(None, scale)
        if start is None:
            return cls(first_reading, scale)
        return cls(calendar_instants(start.seconds, scale, "initial.time").flat[0], scale)

    def since_epoch(self, instants: ArrayLike, source: str) -> NDArray[np.float64]:
        if self.epoch is None:
            raise InputError(
                f"{source} uses dates, but other times in the case are in seconds; "
                'give the date of time zero as epoch = "2018-12-24T21:56:00" under [clock]'
            )
        return timescales.seconds_since(self.epoch, instants)

    def seconds(
        self, times: ArrayLike, dated: bool, source: str, scale: str = ""
    ) -> NDArray[np.float64]:
        """Times as a table or the case holds them. `scale` is one that a file declares."""
        if not dated:
            return np.asarray(times, float)
        return self.since_epoch(calendar_instants(times, scale or self.scale, source), source)


def instants(dates: ArrayLike, scale: str, source: str) -> NDArray[np.datetime64]:
    try:
        return timescales.to_tai(dates, scale)
    except ValueError as error:
        raise InputError(f"{source}: {error}") from error


def calendar_instants(seconds: ArrayLike, scale: str, source: str) -> NDArray[np.datetime64]:
    """From the readers' calendar seconds, which hold a date to about a microsecond."""
    microseconds = np.rint(np.asarray(seconds) * 1e6).astype("timedelta64[us]")
    return instants(_CALENDAR_ZERO + microseconds, scale, source)

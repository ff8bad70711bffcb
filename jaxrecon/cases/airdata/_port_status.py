"""What became of each pressure port, and the name of its fault."""

import numpy as np
import pandas as pd

from jaxrecon.cases.airdata._reading import Flight
from jaxrecon.systems.airdata import Reconstruction

FAULTS = ("stuck", "drifting", "noisy")
_NOISY = 1.5  # times the declared noise


def port_table(flight: Flight, found: Reconstruction) -> pd.DataFrame:
    """A row for each port. Its status is "sound", "unread" or one of `FAULTS`."""
    ports, faults, time = flight.setup.ports, found.faults, np.asarray(flight.record.time)
    assert ports is not None and faults is not None and found.fitted_pressures is not None
    readings, fitted = np.asarray(flight.record.pressures), np.asarray(found.fitted_pressures)
    saturated = np.asarray(ports.saturated(readings))
    readings = np.where(saturated, np.nan, readings)
    noise = np.broadcast_to(ports.noise, len(ports.names))
    used = np.isfinite(found.estimate.innovations["pressures"].value).sum(axis=0)
    # A port stuck at its full scale raises no alarm, since those readings are never used.
    pinned = saturated & (fitted < 0.8 * np.asarray(ports.full_scale))
    rows = []
    for port, name in enumerate(ports.names):
        status, when = "sound" if used[port] else "unread", float(faults.time[port])
        if faults.excluded[port]:
            later = (time >= when) & np.isfinite(readings[:, port])
            status = _fault(readings[later, port], fitted[later, port], noise[port])
        elif pinned[:, port].sum() > 3:
            status, when = "stuck", time[pinned[:, port].argmax()]
        rows.append((port + 1, name, status, when, used[port], saturated[:, port].sum()))
    return pd.DataFrame(rows, columns=["number", "port", "status", "found_s", "used", "saturated"])


def _fault(readings: np.ndarray, fitted: np.ndarray, noise: float) -> str:
    """Name an excluded port's fault from its readings since the alarm."""
    if np.std(readings) < 0.1 * np.std(fitted):
        return "stuck"
    # Second differences are blind to a drift. Of white noise, their median size is 1.65 sigma.
    wiggles = np.abs(np.diff(readings - fitted, 2))
    return "noisy" if wiggles.size and np.median(wiggles) > _NOISY * 1.65 * noise else "drifting"

"""Several clocks joined into one, where times that differ only by rounding are one time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrecon.model._dates import (
    Dates,
    as_clock,
    date_index,
    narrowed,
    on_calendar_of,
    seconds_between,
)

# Shares of a clock's shortest step. Beyond them a difference is taken to be meant.
_MOST_DRIFT = 1e-6  # that adding the step up, as arange and cumsum do, can explain
_COARSEST_TICK = 1e-4  # that the last digit of its times can explain


class Joined(NamedTuple):
    time: np.ndarray
    dates: Dates | None
    rows: dict[str, np.ndarray]  # for each clock, the row of each of its times


def join_clocks(clocks: Mapping[str, Any]) -> Joined:
    """The clocks go by the names that errors should call them. None needs to be in order."""
    indexes = _date_indexes(clocks)
    if indexes:
        origin = _together(indexes).sort_values()[:1]
        if origin.dtype.kind == "m":
            origin = origin - origin
        times = {name: seconds_between(origin, index) for name, index in indexes.items()}
        ticks = {name: _tick_of_dates(index) for name, index in indexes.items()}
    else:
        times = {name: np.asarray(as_clock(c, f"{name} time")[0]) for name, c in clocks.items()}
        ticks = {name: _tick_of_numbers(time) for name, time in times.items()}
    steps = {name: _shortest_step(time, name) for name, time in times.items()}
    blurs = {name: _blur(times[name], steps[name], ticks[name]) for name in times}
    # However coarse one clock is, no chain of joins may reach from a time to its own neighbour.
    tolerance = min(max(blurs.values()), min(steps.values()) / (2 * len(times)))

    names = sorted(times, key=blurs.__getitem__)  # a row takes its time from the finest clock
    every = np.concatenate([times[name] for name in names])
    order = np.argsort(every, kind="stable")
    rows = np.empty(every.size, int)
    rows[order] = np.cumsum(np.diff(every[order], prepend=every[order[:1]]) > tolerance)
    chosen = np.unique(rows, return_index=True)[1]
    parts = np.split(rows, np.cumsum([times[name].size for name in names])[:-1])
    by_name = dict(zip(names, parts, strict=True))
    if not indexes:
        return Joined(every[chosen], None, by_name)
    index = _together({name: indexes[name] for name in names})[chosen]
    seconds = every[chosen] if index.dtype.kind == "m" else seconds_between(index[:1], index)
    return Joined(narrowed(seconds, "Data time"), Dates.of(index), by_name)


def _date_indexes(clocks: Mapping[str, Any]) -> dict[str, Any]:
    """Every clock in the first one's zone; or nothing, if they can all count as numbers."""
    found = {name: date_index(clock, f"{name} time") for name, clock in clocks.items()}
    dated = [index for index in found.values() if index is not None]
    plain = [name for name, index in found.items() if index is None and np.size(clocks[name])]
    if plain and any(index.dtype.kind == "M" for index in dated):
        raise TypeError(f"{plain[0]} has plain numbers for times, and another clock has dates")
    if plain or not dated:
        return {}
    return {
        name: dated[0][:0] if index is None else on_calendar_of(index, dated[0], name)
        for name, index in found.items()
    }


def _together(indexes: Mapping[str, Any]) -> Any:
    first, *others = indexes.values()
    return first.append(others)


def _shortest_step(time: np.ndarray, name: str) -> float:
    if time.ndim != 1:
        raise ValueError(f"{name} time: expected shape (steps,), given {time.shape}")
    if not np.isfinite(time).all():
        raise ValueError(f"{name} time must be finite; row {np.isfinite(time).argmin()} is not")
    step = np.diff(np.sort(time)).min(initial=np.inf)
    if step == 0:
        raise ValueError(f"{name} has two readings at one time; build Data directly")
    return float(step)


def _blur(time: np.ndarray, step: float, tick: float) -> float:
    """How far rounding can have moved a clock's times."""
    rounding = float(np.finfo(time.dtype).eps * np.abs(time).max(initial=0))
    if time.size < 2:
        return 2 * rounding
    drift = min(time.size * rounding, _MOST_DRIFT * step)
    return 2 * rounding + drift + (tick if tick <= _COARSEST_TICK * step else 0)


def _tick_of_numbers(time: np.ndarray) -> float:
    """The last binary digit in use, which is coarse once an epoch has been subtracted."""
    fraction, exponent = np.frexp(time[np.isfinite(time) & (time != 0)].astype(float))
    digits = np.ldexp(fraction, 53).astype(np.int64)
    tick = np.ldexp(digits & -digits, exponent - 53).min(initial=np.inf)
    return 0.0 if tick >= 1 else float(tick)  # whole numbers are counts, and exact


def _tick_of_dates(index: Any) -> float:
    """The dates' unit, or the rounding of the float seconds since 1970 that they often were."""
    unit = np.timedelta64(1, index.unit) / np.timedelta64(1, "s")
    return float(unit * max(1, np.finfo(float).eps * np.abs(index.asi8).max(initial=0)))

"""Plots of one estimate: values with their bands, and innovations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from jaxrecon.io._errors import suggestion
from jaxrecon.report._style import COLORS, GREY, axes, legend, legend_beside, plain, with_unit

if TYPE_CHECKING:
    import xarray as xr

    from jaxrecon.estimation import Estimate

_BINS = 2000  # more than a plot has pixels


def visible(*series: NDArray[np.float64]) -> NDArray[np.intp]:
    """The rows worth drawing: all of a short record, or each bin's extremes and first gap."""
    count = len(series[0])
    if count <= 4 * _BINS:
        return np.arange(count)
    size = -(-count // _BINS)
    rows = [np.array([0, count - 1])]
    for values in series:
        bins = np.pad(values, (0, -count % size), mode="edge").reshape(-1, size)
        gaps = np.isnan(bins)
        for within in (np.where(gaps, np.inf, bins), np.where(gaps, np.inf, -bins), ~gaps):
            rows.append(within.argmin(axis=1) + size * np.arange(len(bins)))
    return np.unique(np.minimum(np.concatenate(rows), count - 1))


def plot_interval(
    ax: Axes,
    x: ArrayLike,
    middle: ArrayLike,
    bounds: tuple[ArrayLike, ArrayLike] | None,
    *,
    label: str | None = None,
    color: str | None = None,
    vertical: bool = False,
    log: bool = False,
) -> Axes:
    """A line within a shaded interval."""
    x, middle = np.asarray(x, float), np.asarray(middle, float)
    if middle.ndim != 1 or x.shape != middle.shape:
        raise ValueError(
            f"Expected two series of one length, got shapes {x.shape}, {middle.shape}."
        )
    rows = visible(middle)
    points = (middle[rows], x[rows]) if vertical else (x[rows], middle[rows])
    marker = "o" if len(x) == 1 else None
    (line,) = ax.plot(*points, color=color, label=label and plain(label), lw=1.4, marker=marker)
    positive = middle[middle > 0]
    if log and positive.size:
        (ax.set_xscale if vertical else ax.set_yscale)("log")
    if bounds is not None:
        low, high = (np.broadcast_to(np.asarray(bound, float), x.shape) for bound in bounds)
        if log and positive.size:  # a band that reaches zero runs a little below the lowest value
            low = np.maximum(low, positive.min() / 3)
        rows = visible(low, high)
        fill: Any = ax.fill_betweenx if vertical else ax.fill_between
        fill(x[rows], low[rows], high[rows], color=line.get_color(), alpha=0.22, linewidth=0)
    if label:
        legend(ax)
    return ax


def plot_band(
    x: ArrayLike,
    mean: ArrayLike,
    std: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    color: str | None = None,
    vertical: bool = False,
    log: bool = False,
) -> Axes:
    """A value with its two-sigma band. `vertical` puts `x` on the y axis, as in a profile."""
    mean = np.asarray(mean, float)
    bounds = None if std is None else (mean - 2 * np.asarray(std), mean + 2 * np.asarray(std))
    return plot_interval(
        axes(ax), x, mean, bounds, label=label, color=color, vertical=vertical, log=log
    )


def plot_column(
    table: xr.Dataset,
    name: str,
    *,
    against: str | None = None,
    ax: Axes | None = None,
    label: str | None = None,
    color: str | None = None,
    vertical: bool = False,
    log: bool = False,
    relative: bool = False,
) -> Axes:
    """A column of a result with its two-sigma band, or with `relative` its sigma in percent."""
    names = list(map(str, table.variables))
    for asked in (name, against or name, f"{name}_std" if relative else name):
        if asked not in names:
            raise KeyError(f"The table has no column {asked}; {suggestion(asked, names)}")
    x, x_label, _ = _shown(table, against or str(table[name].dims[0]))
    mean, y_label, scale = _shown(table, name)
    std = table[f"{name}_std"].values * scale if f"{name}_std" in names else None
    if relative and std is not None:
        mean, std = 100 * std / np.where(mean == 0, np.nan, np.abs(mean)), None
        y_label = y_label.partition(" [")[0] + " uncertainty, 1 sigma [%]"
    ax = plot_band(x, mean, std, ax=ax, label=label, color=color, vertical=vertical, log=log)
    ax.set_xlabel(y_label if vertical else x_label)
    ax.set_ylabel(x_label if vertical else y_label)
    return ax


def _shown(table: xr.Dataset, name: str) -> tuple[NDArray[np.float64], str, float]:
    """A column's values, axis label and scale: heights go in km, and a clock from its start."""
    values, attributes = np.asarray(table[name], float), table[name].attrs
    label, unit = attributes.get("long_name", name), attributes.get("units", "")
    if name in ("altitude_m", "radius_m"):
        return values / 1e3, with_unit(label, "km"), 1e-3
    if name == "time_s":
        return *elapsed(values), 1.0
    return values, with_unit(label, unit), 1.0


def elapsed(time: ArrayLike) -> tuple[NDArray[np.float64], str]:
    """Times for an axis, and its label. A spacecraft clock is shown from its first reading."""
    time = np.asarray(time, float)
    if len(time) and abs(time[0]) > 100 * np.ptp(time):
        return time - time[0], f"Time after {time[0]:.15g} [s]"
    return time, "Time [s]"


def plot_innovations(
    estimate: Estimate,
    sensor: str | None = None,
    channel: int | None = None,
    *,
    ax: Axes | None = None,
    labels: Sequence[str] | None = None,
) -> Axes:
    """Innovations over their sigmas. A right model puts 95% in the band, with no pattern.

    `labels` names the channels of one `sensor`, in a legend beside the axes.
    """
    if sensor is not None and sensor not in estimate.innovations:
        raise KeyError(f"There is no sensor {sensor}; {suggestion(sensor, estimate.innovations)}")
    ax = axes(ax)
    time, time_label = elapsed(estimate.time)
    series = []
    for name in [sensor] if sensor else estimate.innovations:
        found = estimate.innovations[name]
        values, weights = (np.reshape(a, (len(time), -1)) for a in (found.whitened, found.weight))
        for i in range(values.shape[1]) if channel is None else [channel]:
            label = name if values.shape[1] == 1 else f"{name}[{i}]"
            label = label if labels is None else labels[i]
            series.append((label, np.asarray(values[:, i]), np.asarray(weights[:, i]) == 0))
    ax.axhspan(-2, 2, color=GREY, alpha=0.14, linewidth=0)
    largest, rejected_label = 0.0, "rejected"
    for label, values, rejected in series:
        used = np.flatnonzero(np.isfinite(values) & ~rejected)
        rows = used[visible(values[used])]
        named = plain(label) if 1 < len(series) <= len(COLORS) else None
        ax.plot(time[rows], values[rows], ".", markersize=2.5, label=named)
        if (rejected := rejected & np.isfinite(values)).any():
            ax.plot(time[rejected], values[rejected], "kx", markersize=4, label=rejected_label)
            rejected_label = ""
        largest = max(largest, np.abs(values[np.isfinite(values)]).max(initial=0.0))
    if largest > 20:  # keep the band readable beside wild readings
        ax.set_yscale("symlog", linthresh=4)
    of = f" of {series[0][0]}" if len(series) == 1 else ""
    ax.set(xlabel=time_label, ylabel=plain(f"Innovation{of} [sigma]"))
    (legend if labels is None else legend_beside)(ax)
    return ax

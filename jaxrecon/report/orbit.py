"""Plots of an orbit case's result: its `table`, and its `tables["residuals"]`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from matplotlib.axes import Axes

from jaxrecon.report._estimates import elapsed, plot_band
from jaxrecon.report._style import COLORS, GREY, axes, legend, plain, with_unit

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

__all__ = ["plot_acceleration", "plot_orbit_error", "plot_passes", "plot_residuals"]

_VECTORS = {"position": ("{}_m", "m"), "velocity": ("v{}_m_s", "m/s")}


def plot_acceleration(
    table: xr.Dataset, truth: Mapping[Any, Any] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The acceleration that the force model leaves out. `truth` has the table's column names."""
    ax = axes(ax)
    time, time_label = elapsed(table["time_s"])
    lines = []
    for axis, color in zip("xyz", COLORS, strict=False):
        name = f"a{axis}_m_s2"
        plot_band(time, table[name], table[f"{name}_std"], ax=ax, label=axis, color=color)
        lines.append(table[name].values)
        if truth is not None:
            true = _at(table, truth, name)
            ax.plot(time, true, "k--", lw=0.8, label="truth" if axis == "z" else None)
    # A filter starts with its prior's band, which would flatten all the rest.
    low, high = np.min(lines), np.max(lines)
    margin = 0.1 * (high - low) + 3 * np.median([table[f"a{axis}_m_s2_std"] for axis in "xyz"])
    if margin:
        ax.set_ylim(low - margin, high + margin)
    ax.set(xlabel=time_label, ylabel=with_unit("Unmodelled acceleration", "m/s^2"))
    legend(ax)
    return ax


def plot_orbit_error(
    table: xr.Dataset,
    truth: Mapping[Any, Any] | None = None,
    *,
    quantity: Literal["position", "velocity"] = "position",
    ax: Axes | None = None,
    label: str | None = None,
    color: str | None = None,
) -> Axes:
    """The expected size of the error, dashed; and with `truth`, its actual size."""
    ax = axes(ax)
    pattern, unit = _VECTORS[quantity]
    names = [pattern.format(axis) for axis in "xyz"]
    time, time_label = elapsed(table["time_s"])
    prefix = f"{plain(label)}: " if label else ""
    expected = np.linalg.norm([table[f"{name}_std"] for name in names], axis=0)
    (line,) = ax.plot(time, expected, "--", lw=1.2, color=color, label=f"{prefix}expected RMS")
    if truth is not None:
        error = np.linalg.norm([table[name] - _at(table, truth, name) for name in names], axis=0)
        ax.plot(time, error, lw=1.2, color=line.get_color(), label=f"{prefix}actual")
    ax.set(xlabel=time_label, ylabel=with_unit(f"{quantity} error", unit), yscale="log")
    legend(ax)
    return ax


def plot_residuals(
    residuals: pd.DataFrame, observable: str = "range", *, ax: Axes | None = None
) -> Axes:
    """Readings less the estimate's values for them, coloured by station."""
    rows = residuals.assign(time=elapsed(residuals["time_s"])[0])
    rows["rejected"] = rows["rejected"].astype(bool)  # 0 and 1, if read from residuals.csv
    rows = rows[rows["observable"] == observable]
    if not len(rows):
        known = ", ".join(residuals["observable"].unique())
        raise KeyError(f"There are no residuals of {observable}; there are of {known}.")
    ax = axes(ax)
    ax.axhline(0, color=GREY, lw=0.8)
    stations = list(residuals["station"].unique())
    for station, group in rows[~rows["rejected"]].groupby("station", sort=False):
        name = plain(station) if len(stations) <= len(COLORS) else None
        color = COLORS[stations.index(station) % len(COLORS)]
        ax.plot(group["time"], group["residual"], ".", markersize=3, color=color, label=name)
    if len(rejected := rows[rows["rejected"]]):
        ax.plot(rejected["time"], rejected["residual"], "kx", markersize=4, label="rejected")
    ax.set_xlabel(elapsed(residuals["time_s"])[1])
    ax.set_ylabel(with_unit(f"{observable} residual", rows["unit"].iloc[0]))
    legend(ax)
    return ax


def plot_passes(residuals: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """When each station tracked the satellite."""
    ax = axes(ax)
    time, time_label = elapsed(residuals["time_s"])
    stations = list(residuals["station"].unique())
    for row, station in enumerate(stations):
        seen = np.unique(time[residuals["station"] == station])
        ax.plot(seen, np.full(len(seen), row), "|", markersize=6, color=COLORS[row % len(COLORS)])
    ax.set_yticks(range(len(stations)), [plain(station) for station in stations], fontsize=8)
    ax.set(xlabel=time_label, ylim=(len(stations) - 0.5, -0.5))
    return ax


def _at(table: xr.Dataset, truth: Mapping[Any, Any], name: str) -> np.ndarray:
    """The truth at the table's times, and NaN at any other: a line between states is far off."""
    known, time = np.asarray(truth["time_s"]), table["time_s"].values
    rows = np.searchsorted(known, time - 1e-7).clip(max=len(known) - 1)
    return np.where(np.abs(known[rows] - time) <= 1e-7, np.asarray(truth[name])[rows], np.nan)

"""Plots of an air data reconstruction."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes

from jaxrecon.report._estimates import elapsed, plot_band
from jaxrecon.report._style import GREY, axes, legend_beside, plain
from jaxrecon.systems.airdata import AirDataRecord, NewtonianPressures, Ports, Reconstruction

__all__ = ["plot_aero_parameters", "plot_port_errors", "plot_port_layout", "plot_pressures"]


def plot_pressures(
    ports: Ports, record: AirDataRecord, result: Reconstruction, *, ax: Axes | None = None
) -> Axes:
    """Each port's readings: solid where the filter used them, and dotted where it did not."""
    ax, (time, label) = axes(ax), elapsed(record.time)
    readings = np.asarray(record.pressures)
    used = np.isfinite(result.estimate.innovations["pressures"].value)
    for port, name in enumerate(ports.names):
        excluded = result.faults is not None and result.faults.excluded[port]
        name = plain(name) + " (failed)" * bool(excluded)
        (line,) = ax.plot(time, readings[:, port], ":", linewidth=1.2)
        kept = np.where(used[:, port], readings[:, port], np.nan)
        ax.plot(time, kept, color=line.get_color(), linewidth=1.2, label=name)
    ax.set(xlabel=label, ylabel="Pressure [Pa]", yscale="log")
    legend_beside(ax)
    return ax


def plot_port_errors(
    ports: Ports,
    result: Reconstruction,
    error: Literal["bias", "scale"] = "bias",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Each port's estimated bias or scale error, with its two-sigma band."""
    ax, (time, label) = axes(ax), elapsed(result.estimate.time)
    factor, title = {"bias": (1, "Bias [Pa]"), "scale": (100, "Scale error [%]")}[error]
    mean = factor * np.asarray(result.estimate.mean[f"port_{error}"])
    std = factor * np.asarray(result.estimate.std[f"port_{error}"])
    for port, name in enumerate(ports.names):
        plot_band(time, mean[:, port], std[:, port], ax=ax, label=name)
        ax.collections[-1].set_alpha(0.06)
    ax.set(xlabel=label, ylabel=title)
    legend_beside(ax)
    return ax


def plot_aero_parameters(result: Reconstruction, *, ax: Axes | None = None) -> Axes:
    """Karlgaard's Table 2: each estimate with three sigmas, over the range allowed beforehand."""
    ax, table = axes(ax), result.aero_parameters()
    rows = np.arange(len(table))
    ax.axvspan(-1, 1, color=GREY, alpha=0.12, linewidth=0)
    ax.errorbar(table["estimate"], rows, xerr=table["three_sigma"], fmt="o", markersize=4)
    ax.set_yticks(rows, [name.replace("_", " ") for name in table.index])
    ax.set(xlabel="Error, in units of its prior three sigma", ylim=(len(table) - 0.5, -0.5))
    return ax


def plot_port_layout(
    layout: NewtonianPressures, *, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """The direction of each port's normal, seen from behind the vehicle, numbered from one."""
    ax, cone = axes(ax), np.degrees(np.asarray(layout.cone))
    right, up = cone * np.sin(np.asarray(layout.clock)), -cone * np.cos(np.asarray(layout.clock))
    (dots,) = ax.plot(right, up, "o", markersize=7, label=label and plain(label))
    for number, point in enumerate(zip(right, up, strict=True), start=1):
        offset: dict[str, Any] = {"xytext": (5, 4), "textcoords": "offset points"}
        ax.annotate(str(number), point, color=dots.get_color(), fontsize=9, **offset)
    ax.set(xlabel="Tilt to the right [deg]", ylabel="Tilt upward [deg]", aspect="equal")
    ax.margins(0.15)
    legend_beside(ax)
    return ax

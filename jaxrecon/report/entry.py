"""Plots of an entry reconstruction. Each draws on a list of axes, or makes its own figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from jaxrecon.report._estimates import plot_column
from jaxrecon.report._style import COLORS, axes, plain

if TYPE_CHECKING:
    import xarray as xr

    from jaxrecon.systems.entry import Profile

__all__ = ["plot_atmosphere", "plot_error_budget", "plot_flow", "plot_incidence", "plot_trajectory"]

_PALETTE = (*COLORS[:6], COLORS[7], "#999999", "#6A3D9A", "#8C564B")  # black is for the total


def plot_atmosphere(
    table: xr.Dataset, *, ax: Sequence[Axes] | None = None, label: str | None = None
) -> Sequence[Axes]:
    """Density, pressure and temperature against altitude, with two-sigma bands."""
    panels = _panels(ax, 1, 3)
    for panel, name in zip(panels, ("density_kg_m3", "pressure_pa", "temperature_k"), strict=True):
        log = name != "temperature_k"
        plot_column(
            table,
            name,
            against="altitude_m",
            ax=panel,
            vertical=True,
            log=log,
            label=label if panel is panels[0] else None,
        )
    return panels


def plot_trajectory(table: xr.Dataset, *, ax: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Altitude, speed and flight path angle against time, and the altitude's sigma."""
    panels = _panels(ax, 2, 2)
    names = ("altitude_m", "speed_m_s", "flight_path_angle_deg", "altitude_m_std")
    for panel, name in zip(panels, names, strict=True):
        plot_column(table, name, ax=panel)
    panels[-1].set(
        ylim=(0, 1.1 * float(table["altitude_m_std"].max()) or 1), ylabel="Altitude, 1 sigma [m]"
    )
    return panels


def plot_flow(table: xr.Dataset, *, ax: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """The Mach and Knudsen numbers and the axial coefficient, against altitude."""
    panels = _panels(ax, 1, 3)
    labels = {
        "mach": "Mach number",
        "knudsen": "Knudsen number",
        "axial_coefficient": "Axial coefficient",
    }
    for panel, (name, label) in zip(panels, labels.items(), strict=True):
        plot_column(
            table, name, against="altitude_m", ax=panel, vertical=True, log=name == "knudsen"
        )
        panel.set_xlabel(f"{label} [-]")
    return panels


def plot_incidence(table: xr.Dataset, *, ax: Axes | Sequence[Axes] | None = None) -> Sequence[Axes]:
    """A strapdown case's total angle of attack against time, and the winds if estimated."""
    names = [name for name in ("alpha_deg", "wind_north_m_s", "wind_east_m_s") if name in table]
    panels = [ax] if isinstance(ax, Axes) else _panels(ax, 1, len(names))
    for panel, name in zip(panels, names, strict=True):
        plot_column(table, name, ax=panel)
    panels[0].set_ylabel("Total angle of attack [deg]")
    return panels


def plot_error_budget(profile: Profile, *, ax: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Each source's sigma and share of the variance, in density and temperature, by altitude."""
    if profile.variance is None:
        raise ValueError("This profile has no error budget; ask for it with budget=True")
    panels = _panels(ax, 2, 2)
    altitude = np.asarray(profile.mean["altitude"]) / 1e3
    scales = {"density": (100 / np.asarray(profile.mean["density"]), "%"), "temperature": (1, "K")}
    sigmas = {
        name: {
            source: scale * np.sqrt(np.maximum(np.asarray(parts[name]), 0))
            for source, parts in profile.variance.items()
        }
        for name, (scale, _) in scales.items()
    }
    totals = {name: np.linalg.norm(list(parts.values()), axis=0) for name, parts in sigmas.items()}
    sources = [
        source
        for source in profile.variance
        if any(np.any(sigmas[name][source] > 0.1 * totals[name]) for name in scales)
    ]
    for column, (name, (_, unit)) in enumerate(scales.items()):
        lines, shares = axes(panels[column]), axes(panels[2 + column])
        total, edge = totals[name], np.zeros_like(altitude)
        lines.plot(total, altitude, color="black", lw=2, label="all")
        for index, source in enumerate(sources):
            color, sigma = _PALETTE[index % len(_PALETTE)], sigmas[name][source]
            lines.plot(sigma, altitude, color=color, lw=1.2, label=plain(source.replace("_", " ")))
            share = 100 * (sigma / total) ** 2
            shares.fill_betweenx(altitude, edge, edge + share, color=color, linewidth=0)
            edge = edge + share
        limits = (np.nanmin(total) / 30, 1.5 * np.nanmax(total))
        lines.set(xscale="log", xlim=limits, xlabel=f"{name.capitalize()}, 1 sigma [{unit}]")
        lines.xaxis.set_minor_formatter(NullFormatter())
        shares.set(xlim=(0, 100), xlabel=f"Share of {name} variance [%]", ylim=lines.get_ylim())
        for panel in (lines, shares):
            panel.set_ylabel("Altitude [km]")
    panels[1].legend(fontsize=8.5, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return panels


def _panels(panels: Sequence[Axes] | None, rows: int, columns: int) -> Sequence[Axes]:
    if panels is not None:
        return panels
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(10, 1 + 3 * rows), layout="constrained")
    return list(figure.subplots(rows, columns, squeeze=False).flat)

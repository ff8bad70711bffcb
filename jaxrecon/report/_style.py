"""The one look of every plot. It is set on each axes, so matplotlib's own settings stay yours."""

import re

from matplotlib import ticker
from matplotlib.axes import Axes

from jaxrecon.io._errors import printable

# Okabe and Ito (2008): distinct under the common kinds of colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
GREY = "#666666"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def axes(ax: Axes | None = None) -> Axes:
    """`ax`, or the axes of a new figure, styled unless something is drawn there already."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(6.4, 4.0), layout="constrained").add_subplot()
    if not ax.has_data():
        ax.set_prop_cycle(color=COLORS)
        ax.set_axisbelow(True)
        if ax.name == "rectilinear":
            ax.spines[["top", "right"]].set_visible(False)
        ax.grid(True, color="#E3E3E3", linewidth=0.7)
        ax.tick_params(which="both", color=GREY, labelsize=9)
    return ax


def tidy_log_ticks(ax: Axes) -> None:
    """Label a short logarithmic axis at 1, 2 and 5, where matplotlib's own labels would collide."""
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        if axis.get_scale() == "log" and high < 100 * low:
            steps = ticker.LogLocator(subs=(1, 2, 5)) if high > 5 * low else ticker.MaxNLocator(4)
            axis.set_major_locator(steps)
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(ticker.NullFormatter())


def plain(text: object) -> str:
    """A user's text, safe from being read as mathematics or hidden from a legend."""
    return re.sub("^_", " _", printable(str(text)).replace("$", r"\$"))


def with_unit(name: str, unit: str) -> str:
    """An axis label such as `Density [kg/m³]`."""
    name = name.replace("_", " ")
    unit = re.sub(r"\^(-?\d+)(?![.\d])", lambda power: power[1].translate(_SUPERSCRIPTS), unit)
    return plain(name[:1].upper() + name[1:] + ("" if unit in ("", "1") else f" [{unit}]"))


def legend(ax: Axes) -> None:
    """Show a legend if anything is labelled."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=8.5, framealpha=0.85, edgecolor="none")


def legend_beside(ax: Axes) -> None:
    """Many channels leave no room for a legend inside the axes."""
    if labels := ax.get_legend_handles_labels()[1]:
        columns = -(-len(labels) // 14)
        ax.legend(
            loc="upper left", bbox_to_anchor=(1, 1), ncols=columns, fontsize=8.5, frameon=False
        )

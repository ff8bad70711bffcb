"""Plots of tuning, of Monte Carlo studies and of error budgets."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from jaxrecon.report._estimates import elapsed, plot_interval, visible
from jaxrecon.report._style import COLORS, GREY, axes, legend, plain, with_unit

if TYPE_CHECKING:
    from jaxrecon.studies import Budget, Comparison, Fit, Study


def plot_loss(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """How far each evaluation of the loss was above the best one found."""
    ax = axes(ax)
    loss = np.asarray(fit.history, float)[: int(np.asarray(fit.evaluations))]
    excess = loss - np.min(loss, where=np.isfinite(loss), initial=np.inf)
    count = np.arange(1, len(loss) + 1)
    ax.plot(count, excess, ".", color=GREY, label="each evaluation")
    ax.step(count, np.fmin.accumulate(excess), where="post", color=COLORS[0], label="best so far")
    if (first := excess[0]) > 0:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(first) - 4))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Evaluation", ylabel="Loss above the best")
    legend(ax)
    return ax


def _abscissa(
    against: ArrayLike | None, label: str | None, time: ArrayLike | None, count: int
) -> tuple[NDArray[np.float64], str]:
    if against is not None:
        return np.asarray(against, float), plain(label or "")
    if time is not None and np.shape(time) == (count,):
        return elapsed(time)
    return np.arange(count, dtype=float), "Step"


def _scores(study: Study | Comparison, name: str) -> Iterator[tuple[str, Any, Any]]:
    """Label, pointwise score and times of each estimator that scores `name`."""
    studies = study if isinstance(study, Mapping) else {"": study}
    if not any(name in each.pointwise for each in studies.values()):
        known = sorted({key for each in studies.values() for key in each.pointwise})
        raise KeyError(f"{name!r} was not scored; {known} were.")
    for label, each in studies.items():
        if name in each.pointwise:
            yield label, each.pointwise[name], each.time


def _components(values: ArrayLike) -> NDArray[np.float64]:
    values = np.atleast_1d(np.asarray(values, float))
    return values.reshape(len(values), -1)


def plot_study(
    study: Study | Comparison,
    name: str,
    *,
    against: ArrayLike | None = None,
    against_label: str | None = None,
    ax: Axes | None = None,
    unit: str = "",
) -> Axes:
    """The actual RMS error with its interval, and dashed, the sigma that the estimator reported.

    A vector's components are summed in quadrature.
    """
    ax = axes(ax)
    for index, (label, score, time) in enumerate(_scores(study, name)):
        rmse, low, high, std = (
            np.linalg.norm(_components(values), axis=1) for values in (*score.rmse, score.std)
        )
        x, x_label = _abscissa(against, against_label, time, len(rmse))
        color = COLORS[index % len(COLORS)]
        wide = bool((rmse > 30 * rmse[rmse > 0].min(initial=np.inf)).any())
        plot_interval(ax, x, rmse, (low, high), label=label or "actual", color=color, log=wide)
        if np.isfinite(std).any():
            ax.plot(x, std, "--", color=color, lw=1.2, label=None if index else "reported sigma")
    ax.set(xlabel=x_label, ylabel=with_unit(f"RMS error of {name}", unit))
    legend(ax)
    return ax


def plot_coverage(
    study: Study | Comparison,
    name: str,
    *,
    against: ArrayLike | None = None,
    against_label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How often the 95% band held the truth. A vector's components are averaged."""
    ax = axes(ax)
    for index, (label, score, time) in enumerate(_scores(study, name)):
        share, low, high = (100 * _components(values).mean(axis=1) for values in score.coverage)
        x, x_label = _abscissa(against, against_label, time, len(share))
        plot_interval(ax, x, share, (low, high), label=label, color=COLORS[index % len(COLORS)])
    ax.axhline(95, color=GREY, linestyle="--", linewidth=1)
    ax.set(xlabel=x_label, ylabel="Runs inside the 95% band [%]", ylim=(None, 101))
    return ax


def plot_budget(
    budget: Budget,
    name: str,
    *,
    against: ArrayLike | None = None,
    against_label: str | None = None,
    ax: Axes | None = None,
    vertical: bool = False,
) -> Axes:
    """Each source's share of an output's variance. The smallest sources are gathered as one."""
    ax = axes(ax)
    variances = {
        source: _components(outputs[name]).sum(axis=1)
        for source, outputs in budget.variance.items()
    }
    total = np.sum(list(variances.values()), axis=0)
    shares = {s: 100 * v / np.where(total > 0, total, np.nan) for s, v in variances.items()}
    order = sorted(shares, key=lambda source: -np.nansum(shares[source]))
    shown = [source for source in order if (shares[source] > 1).any()][: len(COLORS) - 2]
    layers = [(source, shares[source], color) for source, color in zip(shown, COLORS, strict=False)]
    if rest := [shares[source] for source in order if source not in shown]:
        layers.append(("all others", np.sum(rest, axis=0), "#BBBBBB"))
    x, x_label = _abscissa(against, against_label, getattr(budget, "time", None), len(total))
    rows = visible(total)
    fill: Any = ax.fill_betweenx if vertical else ax.fill_between
    base = np.zeros(len(rows))
    for source, share, color in layers:
        fill(x[rows], base, base + share[rows], color=color, linewidth=0, label=plain(source))
        base = base + share[rows]
    y_label = with_unit(f"share of {name} variance", "%")
    if vertical:
        ax.set(xlabel=y_label, ylabel=x_label, xlim=(0, 100))
    else:
        ax.set(xlabel=x_label, ylabel=y_label, ylim=(0, 100))
    ax.margins(0)
    ax.legend(fontsize=8.5, frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return ax

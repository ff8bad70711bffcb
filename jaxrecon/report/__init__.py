"""Results as people read them. Each plot takes matplotlib axes, or makes its own."""

from jaxrecon.report._estimates import plot_band, plot_column, plot_innovations
from jaxrecon.report._folder import OutputFolder
from jaxrecon.report._outcomes import Result, Trials, Tuning
from jaxrecon.report._page import Chart
from jaxrecon.report._studies import plot_budget, plot_coverage, plot_loss, plot_study
from jaxrecon.report._style import COLORS

__all__ = [
    "COLORS",
    "Chart",
    "OutputFolder",
    "Result",
    "Trials",
    "Tuning",
    "plot_band",
    "plot_budget",
    "plot_column",
    "plot_coverage",
    "plot_innovations",
    "plot_loss",
    "plot_study",
]

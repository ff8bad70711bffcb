import types

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxrecon.io._results import make_table
from jaxrecon.report import plot_band, plot_budget, plot_column, plot_innovations, plot_loss


@pytest.fixture
def ax():
    return Figure().add_subplot()


def extent(collection):
    points = np.concatenate([path.vertices for path in collection.get_paths()])
    return [*points.min(axis=0), *points.max(axis=0)]


def test_a_band_is_two_sigma_and_leaves_matplotlibs_settings_alone(ax):
    matplotlib.get_backend()  # otherwise chosen on first use, which would look like a change
    before = matplotlib.rcParams.copy()
    assert plot_band([0, 1], [10, 20], [1, 2], ax=ax, label="_$\\no{$") is ax
    assert extent(ax.collections[0]) == [0, 8, 1, 24]
    assert len(ax.get_legend().get_texts()) == 1
    ax.figure.draw_without_rendering()
    assert matplotlib.rcParams == before


def test_a_profile_has_units_on_both_axes(ax):
    table = make_table({"altitude": ([1e3, 2e3], "m"), "density": ([2, 1], [0.1, 0.1], "kg/m^3")})
    plot_column(table, "density_kg_m3", ax=ax, vertical=True)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Density [kg/m³]", "Altitude [km]")
    assert extent(ax.collections[0]) == pytest.approx([0.8, 1, 2.2, 2])
    plot_column(table, "density_kg_m3", ax=ax, relative=True)
    assert list(ax.lines[1].get_ydata()) == [5, 10]


def test_a_long_record_is_thinned_but_keeps_its_spikes_and_gaps(ax):
    values = np.zeros(1_000_003)
    values[[12345, 500_001, 777_777]] = 7, -3, np.nan
    (line,) = plot_band(np.arange(len(values)), values, ax=ax).lines
    assert len(line.get_xdata()) < 10_000
    assert {12345, 500_001, 777_777} <= set(line.get_xdata())


def test_rejected_readings_are_marked(ax):
    found = types.SimpleNamespace(
        whitened=np.array([1, 9, np.nan]), weight=np.array([1, 0, np.nan])
    )
    plot_innovations(types.SimpleNamespace(time=np.arange(3), innovations={"drag": found}), ax=ax)
    used, rejected = ax.lines
    assert used.get_xydata().tolist() == [[0, 1]]
    assert rejected.get_xydata().tolist() == [[1, 9]]


def test_a_budget_stacks_to_the_whole_with_the_largest_source_first(ax):
    sizes = {"small": 24.9, "large": 75, "tiny": 0.1}
    variance = {source: {"x": np.full(2, size)} for source, size in sizes.items()}
    plot_budget(types.SimpleNamespace(variance=variance, time=np.arange(2)), "x", ax=ax)
    assert [layer.get_label() for layer in ax.collections] == ["large", "small", "all others"]
    assert [extent(layer)[3] for layer in ax.collections] == pytest.approx([75, 99.9, 100])


def test_the_loss_plot_survives_a_failed_trial_step(ax):
    plot_loss(types.SimpleNamespace(history=[5, np.inf, 2, 3], evaluations=4), ax=ax)
    assert list(ax.lines[1].get_ydata()) == [3, 3, 0, 0]

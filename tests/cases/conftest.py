import sys
import types
from typing import Annotated, Literal

import jax
import numpy as np
import pandas as pd
import pytest

from jaxrecon.cases import _commands, _loading
from jaxrecon.cases._fields import Case, Choice, Quantity, Section, TableFile, Time, Unit
from jaxrecon.cases._kind import Chart, Checks, Example, Kind, Result, Trials, Tuning
from jaxrecon.estimation import filter
from jaxrecon.io._results import make_table
from jaxrecon.model import Data, Free, Gaussian, Model, Noise, Sensor
from jaxrecon.report import plot_column, plot_innovations
from jaxrecon.report._style import plain
from jaxrecon.studies import diagnose, monte_carlo, tune

CASE = """\
kind = "level"
title = "A lake"

[prior]
height = "10 +/- 2 m"
planet = "mars"

[gauge]
file = "gauge.csv"
noise = "50 cm"
"""


class Prior(Section):
    height: Annotated[Quantity, Unit("m")]
    planet: Annotated[Literal["mars", "earth-moon"], Choice] = "mars"
    tilt: Annotated[float, Unit("deg", minimum=-90, below=90)] = 0.0
    since: Time | None = None
    corner: tuple[Annotated[float, Unit("m")], Annotated[float, Unit("m")]] = (0.0, 0.0)


class Gauge(Section):
    file: TableFile
    noise: Annotated[float, Unit("m", minimum=0)]


class LevelCase(Case):
    prior: Prior
    gauge: Gauge


def height(x, at):
    return x["height"]


def build(case, noise):
    table = case.gauge.file.read({"height": "m"}, time="time")
    with Checks(case) as check:
        check(case.prior.height.value > 0, "prior.height", "is below the ground")
        check(table["height"] < 1e3, "gauge.file", "is too high")
    if case.prior.since:
        table.seconds(case.prior.since, "prior.since")
    model = Model(
        prior=Gaussian({"height": case.prior.height.value}, std={"height": case.prior.height.std}),
        dynamics=None,
        sensors={"gauge": Sensor(height, noise=Noise(std=noise))},
    )
    return model, Data(table.time, {"gauge": table["height"]})


def run(case, method, noise=None):
    estimate = filter(*build(case, noise or case.gauge.noise))
    level = (estimate.mean["height"], estimate.std["height"], "m")
    table = make_table({"time": (estimate.time, "s"), "height": level})

    def draw(panels):
        plot_column(table, "height_m", ax=panels[0], label=case.title).set_title(plain(case.title))
        plot_innovations(estimate, ax=panels[1])

    return Result(
        table,
        summary={"last_height_m": level[0][-1], "unknown": np.nan},
        diagnosis=diagnose(estimate),
        charts=[Chart(case.title, draw, panels=(1, 2))],
        tables={"names": pd.DataFrame({"name": [case.title], "value": [-1.5]})},
    )


def tune_level(case, method, progress):
    fit = tune(*build(case, Free(case.gauge.noise, name="noise")), progress=progress)
    noise = float(fit.values["noise"])
    return Tuning(fit, run(case, method, noise), {"gauge.noise": f"{noise:.3g} m"}, {"noise": "m"})


def study_level(case, method, **options):
    model, data = build(case, case.gauge.noise)
    return Trials(monte_carlo(model, data, **options), ("Time [s]", data.time), {"height": "m"})


def example(seed):
    time = np.arange(50.0)
    readings = 11 + 0.5 * np.asarray(jax.random.normal(jax.random.key(seed), time.shape))
    truth = make_table({"time": (time, "s"), "height": (np.full(50, 11.0), "m")})
    return Example(CASE, {"gauge.csv": {"time [s]": time, "height [m]": readings}}, truth)


@pytest.fixture(scope="module")
def level_kind():
    """A kind small enough to have a closed form: a constant height, read by one gauge."""
    kind = Kind(LevelCase, ("filter",), run, tune_level, study_level, {"level": example})
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "jaxrecon.cases.level", types.SimpleNamespace(KIND=kind))
        patch.setattr(_loading, "KINDS", (*_loading.KINDS, "level"))
        patch.setitem(_commands.EXAMPLES, "level", "level")
        yield kind


@pytest.fixture
def level(level_kind, tmp_path):
    """The path of that kind's example."""
    return _commands.write_example("level", tmp_path / "case")

"""A kind of case small enough to have a closed form: a constant height, read by one gauge."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Literal

import jax
import numpy as np
import pandas as pd

from jaxrecon import (
    Data,
    Free,
    Gaussian,
    Model,
    Noise,
    Problem,
    Sensor,
    Series,
    diagnose,
    filter,
    smooth,
)
from jaxrecon.cases import Kind, Loaded, Result
from jaxrecon.io.schema import (
    Case,
    Checks,
    Choice,
    Example,
    Quantity,
    Section,
    TableFile,
    Time,
    Unit,
)
from jaxrecon.report import Chart, plot_column, plot_innovations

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

    def sensor_units(self):
        return {"gauge": "m"}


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


def outputs(estimate):
    return Series(estimate.time, estimate.mean, estimate.std, {"height": "m"}, estimate.status.ok)


def draw(case, problem, key):
    level, noise = jax.random.split(key)
    true = case.prior.height.value + case.prior.height.std * jax.random.normal(level)
    readings = true + case.gauge.noise * jax.random.normal(noise, problem.data.time.shape)
    return replace(problem, data=problem.data.replace(readings={"gauge": readings})), {
        "height": true
    }


def load(case, method, command):
    noise = Free(case.gauge.noise, name="noise") if command == "tune" else case.gauge.noise
    problem = Problem(*build(case, noise), outputs, estimator=filter)
    if method == "smooth":
        problem = replace(problem, estimator=smooth)
        problem = replace(problem, truth=partial(draw, case, problem))
    return Loaded(
        problem,
        partial(report, case),
        settings=lambda fit: {"gauge.noise": f"{fit.values['noise']:.3g} m"},
        units={"noise": "m"},
    )


def report(case, solution):
    table = solution.series.table()

    def plot(panels):
        plot_column(table, "height_m", ax=panels[0], label=case.title)
        plot_innovations(solution.estimate, ax=panels[1])

    return Result(
        table,
        summary={"last_height_m": solution.series.mean["height"][-1], "unknown": np.nan},
        diagnosis=diagnose(solution.estimate, cures=False),
        charts=[Chart(case.title, plot, panels=(1, 2))],
        tables={"names": pd.DataFrame({"name": [case.title], "value": [-1.5]})},
    )


def example(seed):
    time = np.arange(50.0)
    readings = 11 + 0.5 * np.asarray(jax.random.normal(jax.random.key(seed), time.shape))
    truth = Series(time, {"height": np.full(50, 11.0)}, {}, {"height": "m"}).table()
    return Example(CASE, {"gauge.csv": {"time [s]": time, "height [m]": readings}}, truth)


KIND = Kind(LevelCase, load, ("filter", "smooth"), {"level": example})

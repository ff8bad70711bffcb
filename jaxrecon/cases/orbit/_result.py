"""An orbit solution as a case's tables, summary, charts and OEM."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jaxrecon.cases.orbit._ephemeris import OEM_FRAMES, reference_states
from jaxrecon.cases.orbit._schema import COLUMNS, UNITS, OrbitCase
from jaxrecon.cases.orbit._setup import Setup
from jaxrecon.io.ccsds import Ephemeris, write_oem
from jaxrecon.io.schema import Unit
from jaxrecon.physics import timescales
from jaxrecon.report import Chart, Result, plot_innovations
from jaxrecon.report.orbit import plot_acceleration, plot_orbit_error, plot_passes, plot_residuals
from jaxrecon.studies import Series, Solution, diagnose
from jaxrecon.systems.orbit import OrbitSolution

_DOUBTFUL_WEIGHT = 0.25


def make_result(case: OrbitCase, setup: Setup, method: Any, found: Solution) -> Result:
    posed = found.problem
    solution = OrbitSolution(
        setup.problem, posed.data, method, found.estimate, found.fit, posed.model
    )
    table, (states, cov) = solution.to_xarray(setup.frame), solution.states(setup.frame)
    residuals = _residuals(setup, solution)
    used = residuals[~residuals["rejected"]]
    summary: dict[str, Any] = {
        "frame": setup.frame,
        "readings": len(residuals),
        "rejected": len(residuals) - len(used),
        "median_position_std_m": _median_size(table, "{}_m_std"),
        "median_velocity_std_m_s": _median_size(table, "v{}_m_s_std"),
        "median_acceleration_m_s2": _median_size(table, "a{}_m_s2"),
    }
    for name, group in used.groupby("observable", sort=False):
        summary[f"{name}_residual_rms_{UNITS[name].replace('/', '_')}"] = _rms(group["residual"])

    notes, warnings, files = [_frame_note(setup)], [], {}
    if solution.fit is not None:
        summary["tuned"] = {
            name: np.asarray(value).tolist() for name, value in solution.fit.values.items()
        }
    if doubted := (used["weight"] < _DOUBTFUL_WEIGHT).sum():
        notes.append(
            f"{doubted} readings were given under {_DOUBTFUL_WEIGHT:g} of their weight, and still "
            "count in the RMS residuals. residuals.csv has each reading's weight."
        )
    if solution.method != "tuned":
        notes.append("This method is a filter: each row uses only the tracking up to its time.")
    if solution.method == "q-hat" and solution.data.inputs.station.shape[1] < 3:
        warnings.append(
            "No more than two stations ever report at once. J-A-q-hat can then lose the orbit "
            "while its residuals stay small; the default method is safer."
        )
    if setup.clock.epoch is None:
        notes.append("No OEM was written, as the case has no date. Give one as clock.epoch.")
    else:
        summary["epoch"] = f"{timescales.from_tai(setup.clock.epoch, setup.clock.scale)}"
        summary["time_scale"] = setup.clock.scale
        table.attrs |= {key: summary[key] for key in ("epoch", "time_scale")}
        files["orbit.oem"] = _oem_writer(case, setup, solution, states, cov)

    truth = None
    if case.reference is not None:
        reference = reference_states(case.reference, setup.frame, setup.clock, solution.time)
        truth = Series(
            solution.time, dict(zip(COLUMNS, reference.T, strict=False)), {}, COLUMNS
        ).table()
        scored = (solution.time >= solution.time[0] + case.reference.after) & ~np.isnan(
            reference[:, 0]
        )
        if scored.any():
            error = np.linalg.norm((states - reference)[scored].reshape(-1, 2, 3), axis=2)
            summary["reference_rows"] = scored.sum()
            summary["reference_position_rms_m"] = _rms(error[:, 0])
            summary["reference_velocity_rms_m_s"] = _rms(error[:, 1])
        else:
            warnings.append("The reference has no states close enough to the arc to compare with.")
    return Result(
        table,
        summary,
        diagnose(solution.estimate, cures=False),
        warnings=warnings,
        notes=notes,
        charts=_charts(table, truth, residuals, solution),
        tables={"station_fit": _station_fit(setup, solution, residuals), "residuals": residuals},
        files=files,
    )


def _median_size(table: xr.Dataset, pattern: str) -> float:
    vectors = [table[pattern.format(axis)] for axis in "xyz"]
    return float(np.median(np.linalg.norm(vectors, axis=0)))


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _frame_note(setup: Setup) -> str:
    if setup.clock.epoch is not None:
        return f"The orbit is given in the {OEM_FRAMES[setup.frame]} frame."
    frame = {
        "earth-fixed": "the Earth-fixed frame",
        "inertial": "the inertial frame that is Earth-fixed at time zero",
    }[setup.frame]
    return f"The orbit is given in {frame}. With no date, the Earth turns evenly about z."


def _residuals(setup: Setup, solution: OrbitSolution) -> pd.DataFrame:
    rows = solution.residuals()
    unit = rows["observable"].map(UNITS)
    return pd.DataFrame(
        {
            "time_s": rows["time"],
            "station": np.array(setup.network.names)[rows["station"]],
            "observable": rows["observable"],
            "residual": np.where(unit == "deg", np.degrees(rows["residual"]), rows["residual"]),
            "unit": unit,
            "weight": rows["weight"],
            "rejected": rows["rejected"],
        }
    )


def _station_fit(setup: Setup, solution: OrbitSolution, residuals: pd.DataFrame) -> pd.DataFrame:
    biases, rows = solution.biases(), []
    for (station, name), group in residuals.groupby(["station", "observable"]):
        kept = group["residual"][~group["rejected"]]
        row = {"station": station, "observable": name, "unit": UNITS[name], "used": len(kept)}
        row |= {"rejected": len(group) - len(kept), "mean": kept.mean()}
        row["rms"] = np.sqrt((kept**2).mean())
        if name in biases:
            bias = np.array(biases[name])[:, setup.network.names.index(station)]
            row["bias"], row["bias_std"] = bias / Unit(UNITS[name]).size
        rows.append(row)
    return pd.DataFrame(rows)


def _oem_writer(
    case: OrbitCase, setup: Setup, solution: OrbitSolution, states: np.ndarray, cov: np.ndarray
) -> Callable[[Path], None]:
    clock = setup.clock
    assert clock.epoch is not None
    ephemeris = Ephemeris(
        timescales.from_tai(timescales.after(clock.epoch, solution.time), clock.scale),
        states,
        clock.scale,
        OEM_FRAMES[setup.frame],
        name=case.output.name or setup.satellite or "UNKNOWN",
        identifier=case.output.identifier,
    )
    comments = [text for text in (case.title, f"Method: {solution.method}") if text]
    return partial(write_oem, ephemeris=ephemeris, cov=cov, comments=comments)


def _charts(
    table: xr.Dataset, truth: xr.Dataset | None, residuals: pd.DataFrame, solution: OrbitSolution
) -> list[Chart]:
    def errors(panels: list[Axes]) -> None:
        plot_orbit_error(table, truth, quantity="position", ax=panels[0])
        plot_orbit_error(table, truth, quantity="velocity", ax=panels[1])

    def fit(name: str, panels: list[Axes]) -> None:
        plot_residuals(residuals, name, ax=panels[0])
        plot_innovations(solution.estimate, name, ax=panels[1])

    compared = "" if truth is None else " Solid lines are the distance from the reference."
    return [
        Chart("Error of the orbit", errors, f"Over all three axes.{compared}", panels=(1, 2)),
        Chart(
            "Unmodelled acceleration",
            lambda ax: plot_acceleration(table, ax=ax),
            "What the force model leaves out, along the output frame's axes, with two-sigma bands.",
        ),
        Chart("Tracking", lambda ax: plot_passes(residuals, ax=ax), "When each station reported."),
        *(
            Chart(
                f"Fit to the {name.replace('_', ' ')}",
                partial(fit, name),
                "Left: residuals of the estimate, by station. Right: the filter's errors of "
                "prediction over their sigmas, by slot; stations in view together fill the slots.",
                panels=(1, 2),
            )
            for name in residuals["observable"].unique()
        ),
    ]

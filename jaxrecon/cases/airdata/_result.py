"""The table, the findings and the figures of an air data reconstruction."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxrecon.cases.airdata._checks import beyond_tables
from jaxrecon.cases.airdata._diagnosis import channel_labels, one_sided_diagnosis
from jaxrecon.cases.airdata._port_status import FAULTS, port_table
from jaxrecon.cases.airdata._reading import Flight
from jaxrecon.report import Chart, Result, plot_column, plot_innovations
from jaxrecon.report.airdata import plot_aero_parameters, plot_port_errors, plot_pressures
from jaxrecon.studies import Series, Solution
from jaxrecon.systems.airdata import NewtonianPressures, Reconstruction

_WILD_PARAMETER = 5 / 3  # five sigma


def table_with_ports(series: Series, mean: Mapping[str, Any], std: Mapping[str, Any]) -> xr.Dataset:
    """The profile's columns, and each port's errors from these histories of them."""
    sources, units = (dict(series.mean), dict(series.std)), dict(series.units)
    for error, unit in (("bias", "Pa"), ("scale", "")):
        for source, given in zip(sources, (mean, std), strict=True):
            for number, history in enumerate(np.transpose(given.get(f"port_{error}", [])), start=1):
                source[f"port{number}_{error}"], units[f"port{number}_{error}"] = history, unit
    return Series(series.points, *sources, units).table()


def make_result(flight: Flight, method: str, solution: Solution) -> Result:
    found, setup = jax.device_get(Reconstruction.of(solution)), flight.setup
    if solution.fit is not None and "port_noise" in solution.fit.values:
        setup = eqx.tree_at(lambda old: old.ports.noise, setup, solution.fit.values["port_noise"])
    flight, time = flight._replace(setup=setup), np.asarray(flight.record.time)
    mean, std, state = found.mean, found.std, (found.estimate.mean, found.estimate.std)
    table = table_with_ports(found.series, *state) if method == "hybrid" else found.series.table()
    peak = int(np.argmax(mean["dynamic_pressure"]))
    summary: dict[str, Any] = {
        "steps": time.size,
        "peak_dynamic_pressure_pa": float(mean["dynamic_pressure"][peak]),
        "peak_dynamic_pressure_pa_std": float(std["dynamic_pressure"][peak]),
        "peak_time_s": float(time[peak]),
        "final_mach": float(mean["mach"][-1]),
        "final_mach_std": float(std["mach"][-1]),
        "median_density_std_percent": float(100 * np.median(std["density"] / mean["density"])),
    }
    problems = [
        f"The {key} {message}; the result is not to be trusted there."
        for key, message in beyond_tables(setup, mean, mach_slack=0.02, angle_slack=np.radians(0.5))
    ]
    if not (status := found.estimate.status).ok:
        problems.append(
            f"The update at {time[status.step]:.15g} s did not settle, as when the readings are "
            "far from what the model allows."
        )
    warnings, tables = [], {}
    if found.faults is not None:
        tables["ports"] = ports = port_table(flight, found)
        failed = ports[ports["status"].isin(FAULTS)]
        summary["failed_ports"] = dict(zip(failed["port"], failed["status"], strict=True))
        warnings += [
            f"Port {port} is {status}: it was found out at {when:.15g} s, and {fate}."
            for port, status, when, used in failed[["port", "status", "found_s", "used"]].values
            for fate in ["its later readings are left out" if used else "is left out altogether"]
        ]
        if (failed["status"] == "noisy").any():
            warnings.append("A noisy port can be kept by raising its noise, which `tune` finds.")
        if found.faults.excluded.sum() > 1:
            problems.append(
                "More than one port was found to have failed, which is more often the sign of a "
                "wrong table or vehicle. If they did fail, take them out of the case."
            )
        if found.faults.unexplained:
            problems.append(
                "The pressures disagree with the model, and no few ports are to blame. Check the "
                "ports' order and angles, their noise and drift, and pressures.uncertainty."
            )
    if method == "hybrid":
        tables["aero_parameters"] = aero = found.aero_parameters().reset_index()
        if (wild := aero["parameter"][aero["estimate"].abs() > _WILD_PARAMETER]).size:
            problems.append(
                f"The aerodynamics are far outside their stated uncertainty ({', '.join(wild)}). "
                "Check the mass, the centre of mass, the references and the table's signs."
            )
    if not setup.prior.correlated:
        warnings.append(
            'With errors = "white" the prior atmosphere counts afresh at every step, as in the '
            "paper, so the sigmas of the winds, and of what depends on them, are too small."
        )
    return Result(
        table,
        summary,
        diagnosis=one_sided_diagnosis(setup, found.estimate),
        problems=problems,
        warnings=warnings,
        notes=_assumptions(flight),
        charts=_charts(flight, method, found, table),
        tables=tables,
    )


def _assumptions(flight: Flight) -> list[str]:
    setup = flight.setup
    notes = [
        "Speed is relative to the air. The altitude's sigma is not part of the other sigmas, "
        "which are those at the vehicle at each time.",
        "Only innovations that are too large fail the run. Small, correlated ones are expected, "
        "as air is smoother from step to step than the filter assumes.",
    ]
    if setup.ports is not None:
        distribution = setup.ports.distribution
        source = "Newtonian theory" if isinstance(distribution, NewtonianPressures) else "the table"
        notes.append(
            f"Pressure coefficients are from {source}, taken to be right to "
            f"{100 * float(distribution.uncertainty):.3g}% (pressures.uncertainty)."
        )
    return notes


def _charts(flight: Flight, method: str, found: Reconstruction, table: xr.Dataset) -> list[Chart]:
    def atmosphere(panels: Sequence[Axes]) -> None:
        profile = partial(plot_column, table, against="altitude_m", vertical=True)
        profile("density_kg_m3", ax=panels[0], log=True)
        profile("density_kg_m3", ax=panels[1], relative=True)
        profile("temperature_k", ax=panels[2])

    def histories(*names: str) -> Callable[[Sequence[Axes]], None]:
        def draw(panels: Sequence[Axes]) -> None:
            for name, ax in zip(names, panels, strict=True):
                plot_column(table, name, ax=ax)

        return draw

    sensors = [name for name in ("pressures", "loads") if name in found.estimate.innovations]

    def innovations(panels: Any) -> None:
        for name, ax in zip(sensors, np.atleast_1d(panels), strict=True):
            plot_innovations(found.estimate, name, ax=ax, labels=channel_labels(flight.setup)[name])

    bands = "Bands are two sigma."
    winds = histories("wind_north_m_s", "wind_east_m_s", "wind_down_m_s")
    flow = histories("alpha_deg", "beta_deg", "mach", "dynamic_pressure_pa")
    charts = [
        Chart("Atmosphere", atmosphere, bands, (1, 3)),
        Chart("Winds", winds, f"{bands} Wind along the track is the hardest to see.", (1, 3)),
        Chart("Flow", flow, bands, (2, 2)),
    ]
    if (ports := flight.setup.ports) is not None:
        draw = partial(plot_pressures, ports, flight.record, found)
        charts.append(Chart("Pressures", lambda ax: draw(ax=ax), "Dotted readings are not used."))
        if method == "hybrid":

            def errors(panels: Sequence[Axes]) -> None:
                plot_port_errors(ports, found, "bias", ax=panels[0])
                panels[0].legend().remove()  # one serves both
                plot_port_errors(ports, found, "scale", ax=panels[1])

            caption = "Each is 0 +/- 1 before the flight. Bars are three sigma, as in the paper."
            charts += [
                Chart("Errors of the transducers", errors, bands, (1, 2)),
                Chart(
                    "Aerodynamic parameters", lambda ax: plot_aero_parameters(found, ax=ax), caption
                ),
            ]
    return [*charts, Chart("Innovations", innovations, panels=(len(sensors), 1))]

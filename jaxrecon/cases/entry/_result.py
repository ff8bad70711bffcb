"""From a solution to a result's table, summary and charts."""

from typing import Any

import jax
import pandas as pd
import xarray as xr

from jaxrecon.cases.entry._checks import bias_taken_for_air, check_flight, impossibilities
from jaxrecon.cases.entry._reading import Inputs
from jaxrecon.cases.entry._schema import EntryCase
from jaxrecon.estimation import Estimate
from jaxrecon.model import resolve
from jaxrecon.report import Chart, Result, plot_innovations
from jaxrecon.report.entry import (
    plot_atmosphere,
    plot_error_budget,
    plot_flow,
    plot_incidence,
    plot_trajectory,
)
from jaxrecon.studies import Solution, diagnose
from jaxrecon.systems.entry import EntryProblem, Profile

UNSETTLED = (
    "The loop over C_A and the gaps did not settle, so the profile may be wrong. Look for a steep "
    "step in the table of C_A, or a very long gap."
)


def report(
    case: EntryCase, given: Inputs, first: EntryProblem | None, learn: bool, solution: Solution
) -> Result:
    """`first` is the problem that was smoothed, or None after the direct method."""
    profile: Any = jax.device_get(solution.series)
    found: Any = solution.estimate
    warnings, problems, summary = [], [], dict[str, Any]()
    if first is None:
        noise, found = found.noise, None
        warnings = check_flight(case, given.entry, profile.time, profile.mean)
        problems += [] if profile.ok else [UNSETTLED]
    else:
        settings = resolve(solution.fits[0].model) if learn else first.settings
        noise, profile = settings.noise, first.with_budget(profile, solution.problem)
        problems += bias_taken_for_air(given.axial, float(noise.floor))
        summary = {
            "atmosphere_model": case.atmosphere.model,
            "roughness": float(settings.air.roughness),
            "unsteadiness_percent": round(100 * float(settings.unsteadiness), 4),
            "log_likelihood": float(found.log_likelihood),
        }
    floor, percent = float(noise.floor), 100 * float(noise.fraction)
    source = "learned from the data" if learn else "taken from the case, not learned"
    note = f"The noise was {source}: {floor:.2g} m/s^2 and {round(percent, 4):.2g}% of the signal."
    noises = {"noise_m_s2": floor, "relative_noise_percent": percent, "noise_learned": learn}
    table, rejected = profile.series.table(given.axial.sampled), given.remarks.rejected
    return Result(
        table,
        summary=_headlines(table) | noises | summary,
        diagnosis=None if found is None else diagnose(found, cures=False),
        problems=problems + impossibilities(given.entry, profile),
        warnings=warnings,
        notes=[note],
        charts=_charts(table, profile, found),
        tables={"rejected": pd.DataFrame(rejected)} if rejected else {},
    )


def _charts(table: xr.Dataset, profile: Profile, estimate: Estimate | None) -> list[Chart]:
    shown = [
        Chart(
            "Atmosphere",
            lambda ax: plot_atmosphere(table, ax=ax),
            "Bands are two sigmas, and hold at each time along the path. The altitude has a sigma "
            "of its own, shown under Trajectory. Nothing is drawn where noise hides the signal.",
            panels=(1, 3),
        ),
        Chart(
            "Trajectory",
            lambda ax: plot_trajectory(table, ax=ax),
            "Speed and angle are relative to the turning planet. Bands are two sigmas.",
            panels=(2, 2),
        ),
        Chart("Flow", lambda ax: plot_flow(table, ax=ax), panels=(1, 3)),
        Chart(
            "Error budget",
            lambda ax: plot_error_budget(profile, ax=ax),
            "Above, the sigma that each source would give alone; they add in quadrature. "
            "Below, each source's share of the variance.",
            panels=(2, 2),
        ),
    ]
    if "alpha_deg" in table:
        shown.append(
            Chart(
                "Angle of attack",
                lambda ax: plot_incidence(table, ax=ax),
                "The total angle between the nose and the flow. Bands are two sigmas.",
                panels=(1, 3 if "wind_north_m_s" in table else 1),
            )
        )
    if estimate is not None:
        shown.append(
            Chart(
                "Innovations",
                lambda ax: plot_innovations(estimate, ax=ax),
                "Each reading less its prediction, over the predicted sigma. If the model is "
                "right, 95% lie in the band, with no pattern.",
            )
        )
    return shown


def _headlines(table: xr.Dataset) -> dict[str, float]:
    known = table.dropna("time_s", subset=["temperature_k"])
    if not known.sizes["time_s"]:
        return {}
    density = known["density_kg_m3_std"] / known["density_kg_m3"]
    return {
        "highest_altitude_m": float(known["altitude_m"].max()),
        "lowest_altitude_m": float(known["altitude_m"].min()),
        "peak_dynamic_pressure_pa": float(known["dynamic_pressure_pa"].max()),
        "median_density_std_percent": 100 * float(density.median()),
        "median_temperature_std_k": float(known["temperature_k_std"].median()),
    }

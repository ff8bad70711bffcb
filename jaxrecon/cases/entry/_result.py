"""From a `Profile` to a result's table, summary and charts."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from jaxrecon.cases._kind import Chart, Result
from jaxrecon.cases._profile import profile_table
from jaxrecon.cases.entry._reading import Remarks
from jaxrecon.estimation import Estimate
from jaxrecon.report import plot_innovations
from jaxrecon.report.entry import (
    plot_atmosphere,
    plot_error_budget,
    plot_flow,
    plot_incidence,
    plot_trajectory,
)
from jaxrecon.studies import diagnose
from jaxrecon.systems.entry import Profile


def make_result(
    profile: Profile,
    rows: Any,
    remarks: Remarks,
    summary: Mapping[str, Any],
    estimate: Estimate | None = None,
) -> Result:
    """The `rows` of the profile, with its error budget if it has `.variance`."""
    table = profile_table(profile.time, profile.mean, profile.std, rows=rows)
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
    if profile.variance is not None:
        shown.append(
            Chart(
                "Error budget",
                lambda ax: plot_error_budget(profile, ax=ax),
                "Above, the sigma that each source would give alone; they add in quadrature. "
                "Below, each source's share of the variance.",
                panels=(2, 2),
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
    return Result(
        table,
        summary={**_headlines(table), **summary},
        diagnosis=None if estimate is None else diagnose(estimate, cures=False),
        problems=remarks.problems,
        warnings=remarks.warnings,
        notes=remarks.notes,
        charts=shown,
        tables={"rejected": pd.DataFrame(remarks.rejected)} if remarks.rejected else {},
    )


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

"""The table, the verdict and the charts of a fitted case."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jaxrecon.cases.thermosphere._schema import ThermosphereCase
from jaxrecon.estimation import Cause, EstimationError
from jaxrecon.report import COLORS, Chart, Result, plot_column, plot_innovations
from jaxrecon.report.thermosphere import plot_pass_density, plot_pass_residuals
from jaxrecon.studies import Solution, diagnose
from jaxrecon.systems.thermosphere import PassFit

_MOST_DRAWN = 4
_FALSE_ALARMS = 0.01  # for the case as a whole, however many passes it has


class _FitError(EstimationError):
    """The engine's advice on convergence names options that a case does not have."""

    def __str__(self) -> str:
        if self.status.code != int(Cause.NOT_CONVERGED):
            return super().__str__()
        return (
            "The fit did not settle. Most often the noise is set far too low, which "
            "`jaxrecon tune` mends, or the prior's sigmas leave out the real atmosphere."
        )


def make_result(
    case: ThermosphereCase,
    method: str,
    names: Sequence[str],
    excess: float | None,
    solution: Solution,
) -> Result:
    fit, many = PassFit.of(solution), len(names) > 1
    if (delay := solution.problem.model.sensors["drag"].delay) is not None:
        rates = solution.problem.data.inputs["rates"].items()
        track = {name: getattr(fit.readings, name) - delay * rate for name, rate in rates}
        fit = replace(fit, readings=replace(fit.readings, **track))
    fits = {name: fit[index] if many else fit for index, name in enumerate(names)}
    failed = {name: one.estimate.status for name, one in fits.items() if not one.estimate.status.ok}
    if len(failed) == len(fits):
        raise _FitError(next(iter(failed.values())))
    fits = {name: one for name, one in fits.items() if name not in failed}
    confidence = 1 - _FALSE_ALARMS / len(fits)
    diagnoses = {
        name: diagnose(one.estimate, confidence=confidence, cures=False)
        for name, one in fits.items()
    }
    doubtful = [name for name, diagnosis in diagnoses.items() if not diagnosis.ok]

    profiles = {name: one.to_xarray() for name, one in fits.items()}
    summaries = {name: _summary(one, diagnoses[name].ok) for name, one in fits.items()}
    problems = [f"Pass {name} is left out: {_FitError(status)}" for name, status in failed.items()]
    if many and doubtful:
        problems.append(f"These passes fail their innovation checks: {', '.join(doubtful)}.")
    tables = {"residuals": _joined({name: _residuals(one) for name, one in fits.items()}, many)}
    if many:
        rows = {name: pd.DataFrame([summary]) for name, summary in summaries.items()}
        tables = {"passes": _joined(rows, many)} | tables
    warnings = _warnings(case, fit, excess)
    if (doubtful or failed) and "noise_scale" not in getattr(solution.fit, "values", ()):
        warnings.append("`jaxrecon tune` finds the noise and the variability from the readings.")
    if any(case.bias):
        tables["sensor_errors"] = pd.DataFrame(_bias(case, *each) for each in fits.items())
    return Result(
        _table(profiles, many),
        summary={"passes": summaries} if many else summaries[names[0]],
        diagnosis=diagnoses[(doubtful or list(fits))[0]],
        problems=problems,
        warnings=warnings,
        notes=_assumptions(case, method, len(fits)),
        charts=_charts(dict(list(fits.items())[:_MOST_DRAWN]), profiles),
        tables=tables,
    )


def _table(profiles: dict[str, xr.Dataset], many: bool) -> xr.Dataset:
    if not many:
        return next(iter(profiles.values()))
    table = xr.concat(list(profiles.values()), "altitude_m")
    names = np.repeat(list(profiles), [one.sizes["altitude_m"] for one in profiles.values()])
    return table.assign({"pass": ("altitude_m", names, {"units": "1", "long_name": "pass"})})


def _residuals(fit: PassFit) -> pd.DataFrame:
    """Each reading as a density, beside the smooth profile."""
    readings, gain = fit.readings, np.asarray(fit.readings.gain)
    fitted, scatter = map(np.asarray, fit.fitted())
    rows = {
        "time_s": readings.time,
        "altitude_m": readings.altitude,
        "measured_kg_m3": np.asarray(readings.reading) / gain,
        "fitted_kg_m3": fitted / gain,
        "residual_sigmas": (np.asarray(readings.reading) - fitted) / scatter,
        "rejected": fit.rejected,
    }
    return pd.DataFrame({name: np.asarray(row) for name, row in rows.items()}).dropna()


def _summary(fit: PassFit, ok: bool) -> dict[str, Any]:
    lowest, highest = map(float, fit.sensed_range())
    density, density_std, *_ = fit.profile(np.array([lowest]))
    return {
        "readings": int(np.isfinite(fit.readings.reading).sum()),
        "rejected": int(np.sum(np.asarray(fit.rejected))),
        "lowest_altitude_m": lowest,
        "highest_sensed_altitude_m": highest,
        "density_at_lowest_kg_m3": density.item(),
        "density_at_lowest_kg_m3_std": density_std.item(),
        "innovations_ok": bool(ok),
    }


def _joined(frames: dict[str, pd.DataFrame], many: bool) -> pd.DataFrame:
    if not many:
        return next(iter(frames.values()))
    return pd.concat(frames, names=["pass"]).reset_index("pass").reset_index(drop=True)


def _bias(case: ThermosphereCase, name: str, fit: PassFit) -> dict[str, Any]:
    """The stated value was subtracted, and the model holds the rest in sigmas."""
    (stated, prior), (rest, std) = case.bias, np.array(fit.estimate.errors["bias"])[:, -1]
    solved = "solved for" if "log_density" in fit.estimate.mean else "considered"
    row = {"error": f"drag bias {name}".strip(), "unit": case.sensor_units()["drag"]}
    numbers = {"estimate": stated + prior * rest, "std": prior * std, "prior_std": prior}
    return row | numbers | {"treated_as": solved if prior else "known"}


def _warnings(case: ThermosphereCase, fit: PassFit, excess: float | None) -> list[str]:
    warnings, air = [], fit.atmosphere
    if excess:
        warnings.append(
            f"The readings scatter {excess:.2g} times more about a smooth profile than the case "
            "allows, so the excess was taken as waves, with a variability of "
            f"{100 * air.variability:.3g} % and a correlation time of {air.correlation_time:.3g} "
            "s. Set atmosphere.variability to decide it yourself."
        )
    if not (np.any(fit.readings.white_error) or np.any(fit.readings.constant_error)):
        key = "the vehicle's values" if case.vehicle else "readings.density_scale_uncertainty"
        warnings.append(f"The error bars omit the scale of the drag: give a sigma in {key}.")
    return warnings


def _assumptions(case: ThermosphereCase, method: str, count: int) -> list[str]:
    notes = [
        "Molar mass and gravity are taken as constant, so the temperature is an effective one: "
        "that which gives the density's scale height.",
        "Rows under the lowest reading, or where drag is below the noise, are flagged as "
        "extrapolated.",
    ]
    if case.vehicle and case.vehicle.errors == "white":
        notes.append(
            "The vehicle's errors are taken as new at each reading, so they average out. If they "
            "are really constant over the pass, the error bars are too small."
        )
    if method == "argentiero" and case.atmosphere.breakpoints:
        notes.append("This method fits one temperature slope, and does not use the breakpoints.")
    if count > _MOST_DRAWN:
        notes.append(f"The charts show the first {_MOST_DRAWN} of the {count} passes.")
    return notes


def _charts(fits: dict[str, PassFit], profiles: dict[str, xr.Dataset]) -> list[Chart]:
    def overlaid(plot: Callable[..., Any]) -> Callable[[Axes], None]:
        def draw(ax: Axes) -> None:
            for (name, fit), color in zip(fits.items(), COLORS, strict=False):
                plot(fit, ax=ax, label=name, color=color)
            if len(fits) > 1:
                ax.legend()

        return draw

    def sigma(fit: PassFit, *, ax: Axes, label: str, color: str) -> None:
        sensed = profiles[label].where(profiles[label]["extrapolated"] == 0, drop=True)
        plot_column(
            sensed, "density_kg_m3", ax=ax, label=label, color=color, relative=True, vertical=True
        )

    def innovations(fit: PassFit, ax: Axes) -> None:
        plot_innovations(fit.estimate, ax=ax)

    return [
        Chart("Density", overlaid(plot_pass_density), "Readings, the fit and its 95% band."),
        Chart("Uncertainty", overlaid(sigma), "Where drag is above the noise."),
        Chart(
            "Residuals",
            overlaid(plot_pass_residuals),
            "About the smooth profile, with the 95% band expected. A cross is a rejected reading.",
        ),
        *(
            Chart(f"Innovations {name}".strip(), partial(innovations, fit))
            for name, fit in fits.items()
        ),
    ]

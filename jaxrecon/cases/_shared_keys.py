"""The keys that every kind shares, as changes to its problem and as additions to its result."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxrecon.cases._kinds import Loaded
from jaxrecon.components import Constant, GaussMarkov, Process
from jaxrecon.estimation import Gate, Huber, StudentT, without_readings
from jaxrecon.io import InputError
from jaxrecon.io.schema import Case, Unit
from jaxrecon.model import At, Data, Free, Gaussian, Model, Noise, Sensor, Within
from jaxrecon.report import Result
from jaxrecon.studies import Problem, Solution, simulate

_RULES: dict[str, Any] = {"none": lambda: None, "gate": Gate, "huber": Huber, "student-t": StudentT}
_KEYS = ("outliers", "leave_out", "bias", "slow_uncertainty", "delay")
_ROUGHLY = 10.0  # assumed: `tune` believes a slow error's stated size and time within this factor


def slow_error(
    case: Case, sensor: str, command: str, shape: tuple[int, ...] = ()
) -> GaussMarkov | None:
    """The slow error that a case gives a sensor, for a loader that places it in its model itself.

    It has this `shape`, and for the `tune` command its size and its time are `Free`.
    """
    keys = case.keys_for(sensor)
    if keys.slow_uncertainty is None:
        return None
    given: dict[str, Any] = {
        "slow_uncertainty": _fitting(keys.slow_uncertainty, shape, f"{sensor}.slow_uncertainty"),
        "correlation_time": keys.correlation_time,
    }
    if command == "tune":
        if not np.all(given["slow_uncertainty"]):
            raise InputError(f"sensors.{sensor}.slow_uncertainty: a zero cannot be tuned")
        prior = Within(factor=_ROUGHLY)
        given = {k: Free(v, name=f"sensors.{sensor}.{k}", prior=prior) for k, v in given.items()}
    size, time = given.values()
    return GaussMarkov(
        std=size, time=time, mean=np.zeros(shape), consider=False, name=f"{sensor}_slow"
    )


class SharedKeys:
    """Whatever the loader has not applied itself."""

    def __init__(self, case: Case, loaded: Loaded, command: str) -> None:
        self.case, self.loaded, self.command = case, loaded, command
        self.units, self.keys = case.sensor_units(), {}
        model = loaded.problem.model
        for name in self.units:
            keys = case.keys_for(name)
            stated = [key for key in _KEYS if getattr(keys, key)]
            left = [key for key in stated if f"{name}.{key}" not in loaded.applied]
            if isinstance(model, Model) and name in model.sensors:
                self.keys[name] = {key: getattr(keys, key) for key in left}
            elif left and isinstance(model, Model) and name not in case.sensors:
                continue  # the keys at the top are for the sensors that there are
            elif left:
                raise InputError(f"sensors.{name}.{left[0]}: does not apply to this run's sensors")

        if any("leave_out" in keys for keys in self.keys.values()):
            readings = self.applied_to(loaded.problem).data.readings
            if all(np.isnan(readings[name]).all() for name in self.keys):
                raise InputError("leave_out: leaves no readings")

    def applied_to(self, problem: Problem, delays: bool = True) -> Problem:
        if not any(self.keys.values()):
            return problem
        model, data, options = problem.model, problem.data, dict(problem.options)
        time, sensors = np.asarray(self.loaded.problem.data.time), dict(model.sensors)
        for name, keys in self.keys.items():
            if "leave_out" in keys:
                data = without_readings(data, {name: self.case.keys_for(name).left_out(time)})
            if errors := self._errors(name, data):
                own = jax.tree.leaves(
                    sensors[name].error, lambda node: isinstance(node, eqx.Module)
                )
                sensors[name] = sensors[name].replace(error=[*own, *errors])
            if "delay" in keys and delays:
                value, std = keys["delay"]
                if std:
                    value = Free(
                        value, name=f"sensors.{name}.delay", scale=std, prior=Within(std=std)
                    )
                sensors[name] = sensors[name].replace(delay=value)
                if self.loaded.smooth_inputs:
                    data = _with_rates(data, self.loaded.smooth_inputs)
                    sensors[name] = sensors[name].replace(measure=_Earlier(sensors[name].measure))
        if stated := {n: _RULES[k["outliers"]]() for n, k in self.keys.items() if "outliers" in k}:
            usual = options.get("outliers")
            rules = (usual if isinstance(usual, dict) else dict.fromkeys(sensors, usual)) | stated
            options["outliers"] = {n: rule for n, rule in rules.items() if rule is not None} or None
        return replace(problem, model=model.replace(sensors=sensors), data=data, options=options)

    def simulated(self, problem: Problem) -> Problem:
        """The problem for a study, whose truth draws the stated errors too."""
        if (truth := problem.truth) is None or not any(self.keys.values()):
            return self.applied_to(problem, delays=False)

        def draw(key: PRNGKeyArray) -> tuple[Problem, Any]:
            drawn, true = truth(key)
            readings = dict(drawn.data.readings)
            for number, name in enumerate(self.keys, start=1):
                if errors := self._errors(name, drawn.data):
                    exact = Sensor(lambda x, at: at.inputs, noise=Noise(std=0.0), error=errors)
                    model = Model(Gaussian(0.0, std=0.0), sensors={name: exact})
                    record = Data(drawn.data.time, {name: readings[name]}, readings[name])
                    erring = simulate(model, record, jax.random.fold_in(key, 2**31 + number))
                    readings |= erring.data.readings
            drawn = replace(drawn, data=drawn.data.replace(readings=readings))
            return self.applied_to(drawn, delays=False), true

        return replace(problem, truth=draw)

    def study_notes(self) -> list[str]:
        delayed = any("delay" in keys for keys in self.keys.values())
        return ["The study leaves delays out, of its truth and of its estimator."] * delayed

    def tuned(self, solution: Solution) -> tuple[dict[str, str], dict[str, str]]:
        """Lines for the case, and the units of the fitted values. A delay is fitted in any run."""
        settings, units = {}, {}
        for fit in solution.fits:
            for name in (name for name in fit.values if name.startswith("sensors.")):
                sensor, _, key = name.removeprefix("sensors.").rpartition(".")
                shown = self.units[sensor] if key == "slow_uncertainty" else "s"
                values = np.ravel(fit.values[name])
                each = zip(values, np.broadcast_to(np.array(shown), values.shape), strict=True)
                texts: Any = [f"{value / Unit(unit).size:.4g} {unit}" for value, unit in each]
                if key != "delay":
                    settings[name] = texts[0] if len(texts) == 1 else texts
                units[name] = shown if isinstance(shown, str) and Unit(shown).size == 1 else "SI"
        return settings, units

    def reported_in(self, result: Result, solution: Solution) -> Result:
        """With `sensor_errors`, each error's last estimate, and `slow_errors`, their histories."""
        rows, histories = [], []
        for name, row, time, mean, std in self._estimates(solution):
            rows.append(row)
            if name.endswith("_slow"):
                labels = {key: row[key] for key in ("error", "unit")}
                histories.append(
                    pd.DataFrame({"time_s": time, **labels, "estimate": mean, "std": std})
                )
        for name, keys in self.keys.items():
            if "delay" in keys:
                (value, prior), std, mark = keys["delay"], 0.0, f"sensors.{name}.delay"
                for fit in (fit for fit in solution.fits if mark in fit.values):
                    value, std = _moments(fit, mark)
                rows.append(_row(f"{name} delay", "s", value, std, prior, False))
        time = np.asarray(solution.problem.data.time)
        spans = {span for name in self.units for span in self.case.keys_for(name).leave_out}
        idle = [
            f"leave_out: the span from {first:.15g} to {last:.15g} s lies outside what was used."
            for first, last in sorted(spans)
            if last < time.min() or first > time.max()
        ]
        tables = dict(result.tables)
        if rows:
            both = [tables.get("sensor_errors"), pd.DataFrame(rows)]
            tables["sensor_errors"] = pd.concat(both, ignore_index=True)
        if histories:
            tables["slow_errors"] = pd.concat(histories, ignore_index=True)
        return replace(result, tables=tables, warnings=[*result.warnings, *idle])

    def _errors(self, sensor: str, data: Data) -> list[Process]:
        keys, shape = self.keys[sensor], data.readings[sensor].shape[data.time.ndim :]
        errors: list[Any] = []
        if "bias" in keys:
            if f"{sensor}_bias" in _processes(self.loaded.problem.model):
                raise InputError(f"sensors.{sensor}.bias: the case gives this bias by another key")
            mean, std = (
                _fitting(each, shape, f"{sensor}.bias") for each in np.transpose(keys["bias"])
            )
            errors.append(Constant(std, mean=mean, name=f"{sensor}_bias"))
        if "slow_uncertainty" in keys:
            errors.append(slow_error(self.case, sensor, self.command, shape))
        return errors

    def _estimates(self, solution: Solution) -> Iterator[tuple[Any, ...]]:
        """Each channel of each error, in each record: its name, its row, and its history."""
        found, processes = (
            getattr(solution.estimate, "errors", {}),
            _processes(solution.problem.model),
        )
        shared = {f"{s}_{kind}": s for s in self.units for kind in ("bias", "slow")}
        units: dict[str, Any] = {name: self.units[sensor] for name, sensor in shared.items()} | {
            **self.loaded.errors
        }
        for name in (name for name in units if name in found):
            time = np.atleast_2d(solution.estimate.time)
            mean, std = (np.reshape(each, (*time.shape, -1)) for each in found[name])
            places = list(np.ndindex(mean.shape[::2]))
            labels: Any = self.loaded.channels.get(name) or self.loaded.channels.get(
                shared.get(name, "")
            )
            labels = labels or ([""] if len(places) == 1 else range(1, len(places) + 1))
            process = processes.get(name)
            prior = getattr(process, "std", np.nan)
            priors = np.broadcast_to(np.ravel(np.nan if callable(prior) else prior), mean.shape[2])
            for label, (record, channel) in zip(labels, places, strict=True):
                unit = units[name] if isinstance(units[name], str) else units[name][channel]
                size = Unit(unit).size
                history = mean[record, :, channel] / size, std[record, :, channel] / size
                last = (history[0][-1], history[1][-1], priors[channel] / size)
                text = f"{name.replace('_', ' ')} {label}".strip()
                row = _row(text, unit, *last, getattr(process, "consider", False))
                yield name, row, time[record], *history


def _row(error: str, unit: str, value: Any, std: Any, prior: Any, considered: bool) -> dict:
    numbers = {"estimate": float(value), "std": float(std), "prior_std": float(prior)}
    treated = "known" if prior == 0 else "considered" if considered else "solved for"
    return {"error": error, "unit": unit, **numbers, "treated_as": treated}


def _moments(fit: Any, name: str) -> tuple[float, float]:
    """A fitted value and its standard error, from the posterior if the search measured none."""
    value, std = float(fit.values[name]), float(fit.std[name])
    if np.isnan(std):
        std = np.sqrt(fit.posterior.weights @ (fit.posterior.values[name] - value) ** 2)
    return value, std


def _processes(model: Any) -> dict[str, Process]:
    found = jax.tree.leaves_with_path(model, lambda node: isinstance(node, Process))
    return {
        process.name or next((str(p.key) for p in path[::-1] if hasattr(p, "key")), ""): process
        for path, process in found
        if isinstance(process, Process)
    }


def _fitting(values: Any, shape: tuple[int, ...], key: str) -> np.ndarray:
    count = int(np.prod(shape))
    if len(values) not in (1, count):
        raise InputError(f"sensors.{key}: has {len(values)} values for {count} channel(s)")
    return np.reshape(values, () if len(values) == 1 else shape)


def _with_rates(data: Data, names: Any) -> Data:
    """Central differences of some inputs, along a time axis that may follow one of records."""
    axis = data.time.ndim - 1

    def rate(values: Array) -> Array:
        span = jnp.asarray(jnp.gradient(data.time, axis=axis))
        span = span.reshape(span.shape + (1,) * (values.ndim - span.ndim))
        return jnp.asarray(jnp.gradient(values, axis=axis)) / jnp.where(span > 0, span, jnp.inf)

    rates = {name: rate(data.inputs[name]) for name in names}
    return data.replace(inputs=data.inputs | {"row_time": data.time, "rates": rates})


class _Earlier(eqx.Module):
    """A delayed sensor gets its own row's inputs. This moves them to its moment, to first order."""

    measure: Any

    def __call__(self, x: Any, at: At) -> Any:
        lag, rates = at.inputs["row_time"] - at.t, at.inputs["rates"]
        moved = {name: at.inputs[name] - lag * rate for name, rate in rates.items()}
        return self.measure(x, at._replace(inputs=at.inputs | moved))

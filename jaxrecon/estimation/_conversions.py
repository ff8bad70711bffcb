"""An estimate as text, a table or a dataset. The libraries load only when asked for."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxrecon.model._data import describe_span
from jaxrecon.model._layout import checked_units, element_names
from jaxrecon.model._summary import attributes, numbers, with_unit

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from jaxrecon.estimation._estimate import Estimate

_MOST_SUMMARY_ROWS = 24


def summary(estimate: "Estimate") -> str:
    time, status = np.asarray(estimate.time), estimate.status.message
    kind = "Smoothed" if np.any(estimate.passes) else "Filtered"
    size = f"{len(estimate.names)} states over {time.shape[-1]} steps"
    if time.ndim > 1:
        return f"{kind} estimates, a batch of {time.shape[:-1]}: {size}\nstatus: {status}"
    lines = [
        f"{kind} estimate of {size}, {describe_span(time, estimate._dates)}",
        f"status: {status}",
        f"log-likelihood: {float(estimate.log_likelihood):.8g}",
    ]
    for name, innovations in estimate.innovations.items():
        weight = np.asarray(innovations.weight)
        dropped = np.count_nonzero(weight == 0)
        count = f"{np.count_nonzero(np.isfinite(weight))} readings"
        lines.append(f"{name}: {count}" + (f", {dropped} rejected" if dropped else ""))
    final = [
        f"  {name} = {numbers(mean[-1], 8)} +/- {numbers(std[-1], 3)}"
        for name, mean, std in _leaves(estimate)
    ]
    more = ["  ..."] * (len(final) > _MOST_SUMMARY_ROWS)
    return "\n".join([*lines, "at the last step:", *final[:_MOST_SUMMARY_ROWS], *more])


def dates(estimate: "Estimate") -> "pd.Index | None":
    return None if estimate._dates is None else _single(estimate, "dates")


def to_xarray(estimate: "Estimate", units: Mapping[str, str] | None) -> "xr.Dataset":
    import xarray as xr

    time = _single(estimate, "to_xarray")
    variables: dict[str, Any] = {}

    def add(name: str, values: Any, axis: str, unit: str | None = None) -> None:
        if name in variables or name in ("time", "state", "other_state"):
            raise ValueError(f"Two variables would be called {name!r}; rename the leaf or sensor")
        values = np.asarray(values)
        axes = [f"{axis}_{index}" for index in range(values.ndim - 1)]
        variables[name] = (["time", *axes], values, attributes(unit))

    units = _units(estimate, units)
    for name, mean, std in _leaves(estimate):
        add(name, mean, name, units.get(name))
        same = mean.shape == std.shape
        add(
            f"{name}_std",
            std,
            name if same else f"{name}_error",
            units.get(name) if same else "rad",
        )
    for name, innovations in estimate.innovations.items():
        axis = f"{name}_channel"
        add(f"{name}_innovation", innovations.value, axis, units.get(name))
        add(f"{name}_innovation_std", innovations.std, axis, units.get(name))
        add(f"{name}_whitened", innovations.whitened, axis)
        add(f"{name}_weight", innovations.weight, axis)
    for name, history in estimate.adaptation.items():
        add(f"{name}_adaptation", history, f"{name}_channel")
    variables["cov"] = (["time", "state", "other_state"], np.asarray(estimate.cov))
    names, clock = list(estimate.names), attributes(units.get("time"))
    return xr.Dataset(
        variables,
        coords={"time": ("time", time, clock), "state": names, "other_state": names},
        attrs={"log_likelihood": float(estimate.log_likelihood), "status": estimate.status.message},
    )


def to_pandas(estimate: "Estimate", units: Mapping[str, str] | None) -> "pd.DataFrame":
    import pandas as pd

    time, units = _single(estimate, "to_pandas"), _units(estimate, units)
    columns = {}
    for name, mean, std in _leaves(estimate):
        error_unit = units.get(name) if mean.shape == std.shape else "rad" if units else None
        for suffix, values, unit in (("", mean, units.get(name)), ("_std", std, error_unit)):
            entries = element_names(name, values.shape[1:]), values.reshape(len(time), -1).T
            for entry, column in zip(*entries, strict=True):
                columns[with_unit(entry + suffix, unit)] = column
    return pd.DataFrame(columns, index=pd.Index(time, name=with_unit("time", units.get("time"))))


def rejected(estimate: "Estimate", below: float) -> "pd.DataFrame":
    import pandas as pd

    time, found = _single(estimate, "rejected"), []
    for name, innovations in estimate.innovations.items():
        weight, value, std = (
            np.asarray(column).reshape(time.size, -1)
            for column in (innovations.weight, innovations.value, innovations.std)
        )
        found += [
            (step, time[step], name, channel, value[at], value[at] / std[at], weight[at])
            for at in zip(*np.nonzero(weight <= below), strict=True)
            for step, channel in [at]
        ]
    columns = ["step", "time", "sensor", "channel", "innovation", "normalized", "weight"]
    return pd.DataFrame(sorted(found), columns=columns)


def _units(estimate: "Estimate", units: Mapping[str, str] | None) -> dict[str, str]:
    leaves = [leaf.name or "x" for leaf in estimate._layout.leaves]
    units = checked_units(units, ["time", *leaves, *estimate.innovations])
    if estimate._dates is not None:
        units.pop("time", None)  # dates have none
    return units


def _leaves(estimate: "Estimate") -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    means, stds = jax.tree.leaves(estimate.mean), jax.tree.leaves(estimate.std)
    for leaf, mean, std in zip(estimate._layout.leaves, means, stds, strict=True):
        yield leaf.name or "x", np.asarray(mean), np.asarray(std)


def _single(estimate: "Estimate", action: str) -> Any:
    """The times of one run, as they were given."""
    if estimate.time.ndim != 1:
        raise ValueError(
            f"{action} takes one run, and this is a batch of {estimate.time.shape[:-1]}. "
            "Pick one with jax.tree.map(lambda leaf: leaf[run], estimate)."
        )
    return np.asarray(estimate.time) if estimate._dates is None else estimate._dates.index()

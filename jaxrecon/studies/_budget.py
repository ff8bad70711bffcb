"""An output's variance, split by source."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.model._dates import Dates, as_given
from jaxrecon.model._layout import checked_units, element_names
from jaxrecon.model._summary import attributes, with_unit
from jaxrecon.studies._text import Printable, table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_PRINTED = 4


class Budget(Printable, eqx.Module):
    """How much of each output's variance comes from each source.

    Attributes:
        time: The data's times.
        variance: `variance[source][output]`, with time first. The sources are "prior.LEAF",
            "process.LEAF", "consider.LEAF", "input.LEAF" and "sensor.NAME"; correlated leaves
            make one source. With sigma points, `adapt` or `outliers` there is also "other":
            the noise that these parts add, except that adapted sensor noise is its sensor's.
    """

    time: Float[Array, " steps"]
    variance: dict[str, dict[str, Float[Array, "steps ..."]]]
    _dates: Dates | None = None

    @property
    def std(self) -> dict[str, Array]:
        """Each output's sigma, from all the sources together."""
        return {name: jnp.sqrt(total) for name, total in self._totals().items()}

    @property
    def fraction(self) -> dict[str, dict[str, Array]]:
        """`fraction[source][output]`; NaN where the output is known exactly."""
        totals = self._totals()
        return {
            source: {name: part / totals[name] for name, part in parts.items()}
            for source, parts in self.variance.items()
        }

    def to_xarray(self, units: Mapping[str, str] | None = None) -> "xr.Dataset":
        """`NAME_variance` and `NAME_fraction` by source and time, and `NAME_std`."""
        import xarray as xr

        variables: dict[str, Any] = {}
        units = checked_units(units, ["time", *self._totals()])
        for name, parts in self._stacked().items():
            axes = ["time", *(f"{name}_{axis}" for axis in range(parts.ndim - 2))]
            variables[f"{name}_variance"] = (
                ["source", *axes],
                parts,
                attributes(_squared(units.get(name))),
            )
            variables[f"{name}_fraction"] = (["source", *axes], _shares(parts))
            variables[f"{name}_std"] = (
                axes,
                np.sqrt(parts.sum(axis=0)),
                attributes(units.get(name)),
            )
        times, unit = as_given(self.time, self._dates, units.get("time"))
        time = "time", times, attributes(unit)
        return xr.Dataset(variables, {"source": list(self.variance), "time": time})

    def to_pandas(self, units: Mapping[str, str] | None = None) -> "pd.DataFrame":
        """The variances, indexed by time, with a column for each output and source."""
        import pandas as pd

        units = checked_units(units, ["time", *self._totals()])
        columns = {
            (with_unit(name, _squared(units.get(name.partition("[")[0]))), source): part
            for name, parts in self._elements().items()
            for source, part in zip(self.variance, parts, strict=True)
        }
        times, unit = as_given(self.time, self._dates, units.get("time"))
        time = pd.Index(times, name=with_unit("time", unit))
        frame = pd.DataFrame(columns, index=time)
        return frame.rename_axis(columns=["output", "source"])

    def _totals(self) -> dict[str, Any]:
        parts = list(self.variance.values())
        return {name: sum(part[name] for part in parts) for name in parts[0]}

    def _stacked(self) -> dict[str, np.ndarray]:
        parts = list(self.variance.values())
        return {name: np.array([part[name] for part in parts]) for name in parts[0]}

    def _elements(self) -> dict[str, np.ndarray]:
        return {
            label: parts.reshape(*parts.shape[:2], -1)[..., index]
            for name, parts in self._stacked().items()
            for index, label in enumerate(element_names(name, parts.shape[2:]))
        }

    def _summary(self) -> str:
        sources, rows = list(self.variance), []
        for name, parts in self._elements().items():
            steps = np.flatnonzero(parts.sum(axis=0) > 0)
            if not len(steps):
                rows.append((name, "0", "known exactly"))
                continue
            shares = _shares(parts[:, steps]).mean(axis=1)
            largest = [i for i in np.argsort(-shares)[:_MOST_PRINTED] if shares[i] >= 0.005]
            std = np.sqrt(np.median(parts[:, steps].sum(axis=0)))
            words = ", ".join(f"{sources[i]} {shares[i]:.0%}" for i in largest)
            rows.append((name, f"{std:.4g}", words))
        header = ("output", "median std", "largest shares of the variance, averaged over the steps")
        return f"Error budget of {len(sources)} sources\n{table(header, rows)}"


def _squared(unit: str | None) -> str | None:
    return unit and f"({unit})^2"


def _shares(parts: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return parts / parts.sum(axis=0)

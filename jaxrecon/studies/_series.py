"""Named quantities along one axis, with their sigmas and units: what a reconstruction gives."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxrecon.studies._text import Printable, table
from jaxrecon.studies._trial import Trial

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Units(dict[str, str]):
    """Units by name. Hashable, so that they can be static, and so keep their order under JAX."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


class Series(Printable, eqx.Module):
    """Estimates by name along time or another axis, in SI units and radians. It is a pytree.

    Attributes:
        points: The values along the axis.
        mean: An array for each name, with the axis first. NaN where nothing can be said.
        std: Their sigmas. A name that is left out has none, as a truth or a flag has not.
        units: The unit in which each name is shown, such as "kg/m^3", "deg" or "", in the order
            of the columns. Tables have the names that are both here and in `mean`.
        ok: False if the method failed.
        along: The name of the axis. Its unit is in `units`, or else is seconds.
    """

    points: Float[ArrayLike, " points"]
    mean: Mapping[str, Any]
    std: Mapping[str, Any]
    units: Mapping[str, str] = eqx.field(static=True, converter=Units)
    ok: Bool[ArrayLike, ""] = True
    along: str = eqx.field(static=True, default="time")

    def table(self, rows: Any = slice(None)) -> "xr.Dataset":
        """The `rows` as in a result file: `alpha` in "deg" gives `alpha_deg` and its `_std`."""
        from jaxrecon.io._results import make_table

        columns = self._columns().items()
        return make_table(
            {name: (*(each[rows] for each in arrays), unit) for name, (arrays, unit) in columns}
        )

    def to_xarray(self) -> "xr.Dataset":
        """Each quantity and its `_std` under its plain name, with angles in radians."""
        import xarray as xr

        variables = {}
        for name, (arrays, shown) in self._columns().items():
            unit = shown.replace("deg", "rad") if shown.partition("/")[0] == "deg" else shown
            for suffix, values in zip(("", "_std"), arrays, strict=False):
                values = values if (size := _size(unit)) == 1 else values / size
                variables[name + suffix] = (self.along, values, {"units": unit or "1"})
        return xr.Dataset(variables)

    def to_pandas(self) -> "pd.DataFrame":
        """The same, indexed by the axis."""
        return self.to_xarray().to_dataframe()

    def against(self, truth: Mapping[str, Any], units: Mapping[str, str] | None = None) -> Trial:
        """This run as a trial for `run_trials`. It works under `jit`.

        Args:
            truth: The true values by name, in SI. NaN is not scored.
            units: The names to score, each with the unit of its scores; "%" is per cent of the
                truth. By default, all that have a truth, in their own units.
        """
        if units is None:
            units = {name: unit for name, unit in self.units.items() if name in truth}
        if lacking := [name for name in units if name not in truth or name not in self.mean]:
            raise ValueError(f"{lacking} cannot be scored without both an estimate and a truth")
        scales = {
            name: 100 / truth[name] if unit == "%" else 1 / _size(unit)
            for name, unit in units.items()
        }
        mean, std, true = (
            {name: scale * source[name] for name, scale in scales.items() if name in source}
            for source in (self.mean, self.std, truth)
        )
        return Trial(mean, std, true, ok=self.ok)

    def _columns(self) -> dict[str, tuple[list[np.ndarray], str]]:
        columns = {self.along: ([np.asarray(self.points)], self.units.get(self.along, "s"))}
        for name, unit in self.units.items():
            if name in self.mean:
                arrays = [np.asarray(each[name]) for each in (self.mean, self.std) if name in each]
                if arrays[0].ndim != 1:
                    raise ValueError(
                        f"A table has one number for each {self.along}, and {name} has shape "
                        f"{arrays[0].shape}. Pick one run, or name each component."
                    )
                columns[name] = (arrays, unit)
        return columns

    def _summary(self) -> str:
        if np.ndim(self.ok):
            return f"Series of {np.size(self.ok)} runs, {np.sum(self.ok)} of them ok"
        rows = []
        for name, unit in self.units.items():
            mean = np.asarray(self.mean.get(name, np.nan), float)
            if (known := np.isfinite(mean)).any():
                std = np.median(np.asarray(self.std[name])[known]) if name in self.std else np.nan
                figures = np.array([mean[known][0], mean[known][-1], std]) / _size(unit)
                rows.append((f"{name} [{unit}]" if unit else name, *map("{:.4g}".format, figures)))
        title = f"Series of {np.size(self.points)} rows" + ("" if self.ok else ", FAILED")
        return f"{title}\n{table(('', 'first', 'last', 'median std'), rows)}"


def _size(unit: str) -> float:
    """Of one such unit, in SI."""
    from jaxrecon.io._units import conversion

    return conversion(unit, unit).scale if unit else 1.0

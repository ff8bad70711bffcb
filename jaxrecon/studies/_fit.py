"""The result of tuning."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jaxrecon.model._free import is_free
from jaxrecon.model._layout import checked_units, element_names
from jaxrecon.studies import _storage
from jaxrecon.studies._parameters import assign
from jaxrecon.studies._search import Stop
from jaxrecon.studies._text import Printable, listing, table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_PRINTED = 12
_MESSAGES = {
    Stop.CONVERGED: "No step lowers the loss further.",
    Stop.MAX_EVALUATIONS: (
        "The evaluations ran out before it converged. Raise max_evaluations, "
        "or tune again from this fit's model."
    ),
    Stop.UNBOUNDED: (
        "The loss has no minimum in reach: it still falls steeply after {names} moved by a factor "
        "of 1e8. The model may fit the data exactly. Add a bound or a prior, or use more data."
    ),
    Stop.STALLED: (
        "The search stopped short of a smooth minimum. The loss may jump there, as it does when a "
        "gate rejects another reading, or the estimator may fail just beyond; with your own "
        "optimiser, try another learning rate."
    ),
    Stop.FAILED: (
        "The estimator failed, or the loss or its gradient was not finite. "
        "These are the best values before that; with your own optimiser, take smaller steps."
    ),
}


class Fit(Printable, eqx.Module):
    """Tuned values, their uncertainty, and how the search ended.

    Attributes:
        model: The model with the tuned values, which are still marked `Free`.
        options: The estimator's options with theirs: `filter(fit.model, data, **fit.options)`.
        values: Each tuned array by name.
        std: Their standard errors: infinite where the data do not determine a value, and NaN
            where none were worked out.
        correlation: The correlation of the errors in the order of `names`, or None.
        inseparable: Sentences on the values and combinations that the data leave open.
        loss: The loss at the tuned values.
        history: The loss at every evaluation, trial steps included.
        evaluations: How many times the loss and its gradient were evaluated.
    """

    model: PyTree
    options: dict[str, Any]
    values: dict[str, Any]
    std: dict[str, Any]
    correlation: np.ndarray | None
    inseparable: tuple[str, ...] = eqx.field(static=True)
    loss: ArrayLike
    history: Array | np.ndarray
    evaluations: ArrayLike
    _stop: Any
    _runaway: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def names(self) -> list[str]:
        """The name of each tuned number, arrays being spelt out."""
        return [n for name, v in sorted(self.values.items()) for n in element_names(name, v.shape)]

    @property
    def initial_loss(self) -> ArrayLike:
        return self.history[..., 0]

    @property
    def converged(self) -> Bool[ArrayLike, ""]:
        return self._stop == Stop.CONVERGED

    @property
    def status(self) -> str:
        """One of "converged", "max_evaluations", "unbounded", "stalled" and "failed"."""
        return Stop(int(self._stop)).name.lower()

    @property
    def message(self) -> str:
        """Why the search stopped, and what to try."""
        return _MESSAGES[Stop(int(self._stop))].format(names=listing(self._runaway) or "a value")

    def apply(self, model: PyTree) -> PyTree:
        """Put the tuned values, by name, into the `Free` marks of a model or a dict of options."""
        if not any(map(is_free, jax.tree.leaves(model, is_leaf=is_free))):
            raise ValueError("There is no Free in this model to take the fit's values.")
        return assign(model, self.values)

    def save(self, path: _storage.FilePath) -> None:
        """Write the values and statistics to an `.npz` file. The model's code is not stored."""
        header = {
            "names": list(self.values),
            "status": self.status,
            "loss": float(np.asarray(self.loss)),
            "evaluations": int(np.asarray(self.evaluations)),
            "inseparable": self.inseparable,
            "runaway": self._runaway,
        }
        arrays = {"history": self.history}
        for index, name in enumerate(self.values):
            arrays |= {f"values/{index}": self.values[name], f"std/{index}": self.std[name]}
        if self.correlation is not None:
            arrays["correlation"] = self.correlation
        _storage.write(path, "fit", header, arrays)

    @classmethod
    def load(cls, path: _storage.FilePath, model: PyTree = None, **options: Any) -> Self:
        """Read a saved fit. A model and options given here take its values."""
        header, arrays = _storage.read(path, "fit")
        values, std = (
            {name: arrays[f"{group}/{index}"] for index, name in enumerate(header["names"])}
            for group in ("values", "std")
        )
        return cls(
            model=assign(model, values),
            options=assign(options, values),
            values=values,
            std=std,
            correlation=arrays.get("correlation"),
            inseparable=tuple(header["inseparable"]),
            loss=header["loss"],
            history=arrays["history"],
            evaluations=header["evaluations"],
            _stop=int(Stop[header["status"].upper()]),
            _runaway=tuple(header["runaway"]),
        )

    def to_pandas(self, units: Mapping[str, str] | None = None) -> "pd.DataFrame":
        """One row for each tuned number, with its standard error. `units` go by a value's name."""
        import pandas as pd

        columns = {"value": flat(self.values), "std": flat(self.std)} | self._units(units)
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def to_xarray(self, units: Mapping[str, str] | None = None) -> "xr.Dataset":
        import xarray as xr

        variables: dict[str, Any] = {
            "value": ("parameter", flat(self.values)),
            "std": ("parameter", flat(self.std)),
            "loss": ("evaluation", np.asarray(self.history)),
        }
        coords: dict[str, Any] = {"parameter": self.names}
        coords |= {name: ("parameter", each) for name, each in self._units(units).items()}
        if self.correlation is not None:
            variables["correlation"] = (("parameter", "other"), self.correlation)
            coords["other"] = self.names
        return xr.Dataset(variables, coords, {"status": self.status, "message": self.message})

    def _units(self, units: Mapping[str, str] | None) -> dict[str, np.ndarray]:
        units = checked_units(units, self.values)
        each = {name: np.full(v.shape, units.get(name, "")) for name, v in self.values.items()}
        return {"units": flat(each)} if units else {}

    def _summary(self) -> str:
        if np.ndim(self.loss):
            return f"Fits of shape {np.shape(self.loss)}, {np.sum(self.converged)} converged"
        rows = []
        for name, array in sorted(self.values.items()):
            if array.size > _MOST_PRINTED:
                rows.append((name, f"array of shape {array.shape}", ""))
                continue
            numbers = np.ravel(array), np.ravel(self.std[name])
            for label, value, std in zip(element_names(name, array.shape), *numbers, strict=True):
                rows.append((label, f"{value:.6g}", "-" if np.isnan(std) else f"{std:.3g}"))
        title = (
            f"Fit: {self.status} after {self.evaluations} evaluations; "
            f"loss {self.initial_loss:.8g} -> {self.loss:.8g}"
        )
        notes = [*([] if self.converged else [self.message]), *self.inseparable]
        return "\n".join([title, table(("name", "value", "standard error"), rows), *notes])


def flat(arrays: dict[str, Any]) -> np.ndarray:
    """Arrays by name as one vector, in the order of `Fit.names`."""
    return np.concatenate([np.ravel(arrays[name]) for name in sorted(arrays)])

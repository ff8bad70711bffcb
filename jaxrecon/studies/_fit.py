"""The result of tuning."""

import dataclasses
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jaxrecon import estimation
from jaxrecon.estimation import Estimate
from jaxrecon.model import Data, Model
from jaxrecon.model._free import is_free
from jaxrecon.model._layout import checked_units, element_names
from jaxrecon.model._model import require_count
from jaxrecon.studies import _storage
from jaxrecon.studies._deferred import NOT_SAVED, Deferred, deferred_of, keep
from jaxrecon.studies._mixing import mixture
from jaxrecon.studies._objective import is_traced
from jaxrecon.studies._parameters import Parameters, assign
from jaxrecon.studies._posterior import Posterior
from jaxrecon.studies._search import Stop
from jaxrecon.studies._text import Printable, listing, table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_PRINTED = 12
_EVALUATIONS, _DRAWS = 400, 32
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
    _posterior: Posterior | None = None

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

    @property
    def posterior(self) -> Posterior:
        """Weighted draws of the values: `.values` by name, `.weights` and `.effective_size`.

        They are worked out on first use, once. A `ValueError` says why if there can be none.
        """
        if self._posterior is not None:
            return self._posterior
        deferred = deferred_of(self)
        if deferred.posterior is None:
            deferred.posterior = self._explore(_EVALUATIONS, _DRAWS)
        return deferred.posterior

    def with_posterior(self, *, max_evaluations: int = _EVALUATIONS, draws: int = _DRAWS) -> Self:
        """This fit with its posterior drawn at a cost of your choice, and held inside it.

        Held inside, the posterior goes with the fit through `jit` and `pickle`.

        Args:
            max_evaluations: About the most evaluations of the loss and its gradient. A Gaussian
                posterior needs only some 40, and takes no more.
            draws: The most draws to keep. `smooth` and `filter` run once for each.

        Raises:
            ValueError: The loss was no likelihood, or the fit has left its data behind.
        """
        effort = require_count(max_evaluations, "max_evaluations"), require_count(draws, "draws")
        posterior = self.posterior if effort == (_EVALUATIONS, _DRAWS) else self._explore(*effort)
        fit = dataclasses.replace(self, _posterior=posterior)
        keep(fit, deferred_of(self))
        return fit

    def filter(self, data: Data, **options: Any) -> Estimate:
        """As `smooth`, from the readings up to each time."""
        return self._estimate(estimation.filter, data, options)

    def smooth(self, data: Data, **options: Any) -> Estimate:
        """Smooth with the tuned model, with bands that include the tuned values' uncertainty.

        Args:
            data: Any record for the model. It does not change the posterior.
            **options: Those of `jaxrecon.smooth`, in addition to the fit's own `options`.

        Returns:
            An estimate whose `mean`, `std`, `cov` and `errors` are those of the mixture over
            `posterior`. Its innovations, likelihood and status are those of the tuned values.

        Raises:
            ValueError: The fit has no posterior, or holds no model.
            EstimationError: The smoother fails at the tuned values.
        """
        return self._estimate(estimation.smooth, data, options)

    def mix(self, run: Callable[[dict[str, Any]], Estimate]) -> Estimate:
        """As `smooth`, for any `run(values)` that gives an estimate from the values by name.

        `run` should pass `throw=False`, so that a draw at which it fails is left out.
        """
        return mixture(run(self.values), run, self.posterior)

    def _estimate(self, estimator: Callable, data: Data, options: dict[str, Any]) -> Estimate:
        if not isinstance(self.model, Model):
            raise ValueError("This Fit holds no Model: use Fit.load(path, model), or fit.mix.")
        own = {name: each for name, each in self.options.items() if name not in options}
        if estimator is estimation.filter:
            own = {name: each for name, each in own.items() if name not in ("passes", "guess")}
        elif any(np.shape(a)[:1] != data.time.shape for a in _guessed(own.get("guess"))):
            del own["guess"]  # it belongs to the record that was tuned on
        held = {*Parameters(self.model, self.options, required=False).arrays}
        if lost := sorted(set(self.values) - held):
            raise ValueError(
                f"The fit tuned {listing(lost)}, which its model and options have no Free for. "
                "Give Fit.load the options that tune had, such as outliers= or adapt=."
            )

        def run(values: dict[str, Any]) -> Estimate:
            model, parts = assign(self.model, values), assign(own, values)
            return estimator(model, data, **parts | options | {"throw": False})

        best = estimator(self.model, data, **own | options)
        return mixture(best, run, self.posterior)

    def _explore(self, max_evaluations: int, draws: int) -> Posterior:
        deferred = deferred_of(self)
        if deferred.explore is None:
            raise ValueError(
                f"This fit cannot draw its values' posterior: {deferred.lacking}. "
                "For bands that take the values as exact, use smooth(fit.model, data)."
            )
        untraced = jax.ensure_compile_time_eval() if is_traced(None) else nullcontext()
        with jax.enable_x64(deferred.float64), untraced:
            return deferred.explore(max_evaluations, draws)

    def _verdict(self) -> str:
        deferred = deferred_of(self)
        if deferred.verdict is None and deferred.check and not is_traced(None):
            with jax.enable_x64(deferred.float64):
                deferred.verdict = deferred.check()
        return deferred.verdict or ""

    def apply(self, model: PyTree) -> PyTree:
        """Put the tuned values, by name, into the `Free` marks of a model or a dict of options."""
        if not any(map(is_free, jax.tree.leaves(model, is_leaf=is_free))):
            raise ValueError("There is no Free in this model to take the fit's values.")
        return assign(model, self.values)

    def save(self, path: _storage.FilePath, *, posterior: bool = True) -> None:
        """Write the values and statistics to an `.npz` file. The model's code is not stored.

        Args:
            path: The file, which is written whole or not at all.
            posterior: Whether to draw the posterior and diagnose the model first, as the data are
                not stored. Without that, the loaded fit cannot `smooth` or `filter`.
        """
        deferred = deferred_of(self)
        drawn, lacking = self._posterior or deferred.posterior, deferred.lacking
        if deferred.explore is not None:
            lacking = NOT_SAVED
            if posterior:
                with suppress(ValueError):  # the values are worth saving without it
                    drawn = self.posterior
        header = {
            "names": list(self.values),
            "status": self.status,
            "loss": float(np.asarray(self.loss)),
            "evaluations": int(np.asarray(self.evaluations)),
            "inseparable": self.inseparable,
            "runaway": self._runaway,
            "verdict": self._verdict() if posterior else deferred.verdict,
            "lacking": lacking,
        }
        arrays: dict[str, Any] = {"history": self.history}
        for index, name in enumerate(self.values):
            arrays |= {f"values/{index}": self.values[name], f"std/{index}": self.std[name]}
        if self.correlation is not None:
            arrays["correlation"] = self.correlation
        if drawn is not None:
            header["posterior"] = {
                "effective_size": float(np.asarray(drawn.effective_size)),
                "evaluations": int(np.asarray(drawn.evaluations)),
                "held": drawn.held,
            }
            arrays["weights"] = drawn.weights
            arrays |= {f"draws/{i}": drawn.values[name] for i, name in enumerate(self.values)}
        _storage.write(path, "fit", header, arrays)

    @classmethod
    def load(cls, path: _storage.FilePath, model: PyTree = None, **options: Any) -> Self:
        """Read a saved fit. A model and options given here take its values."""
        header, arrays = _storage.read(path, "fit")
        values, std = (
            {name: arrays[f"{group}/{index}"] for index, name in enumerate(header["names"])}
            for group in ("values", "std")
        )
        drawn = None
        if found := header.get("posterior"):
            draws = {name: arrays[f"draws/{index}"] for index, name in enumerate(header["names"])}
            figures = found["effective_size"], found["evaluations"], tuple(found["held"])
            drawn = Posterior(draws, arrays["weights"], *figures)
        fit = cls(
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
            _posterior=drawn,
        )
        lacking = "the data were not saved with it" if drawn else header.get("lacking", NOT_SAVED)
        keep(fit, Deferred(lacking=lacking, verdict=header.get("verdict")))
        return fit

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
        return self.summary()

    def summary(self, *, diagnose: bool = True) -> str:
        """The printed text. Diagnosing the tuned model runs the estimator, the first time."""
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
        if diagnose and (verdict := self._verdict()):
            notes.append(f"The tuned model still fails its checks. {verdict}")
        return "\n".join([title, table(("name", "value", "standard error"), rows), *notes])


def _guessed(guess: Any) -> list[Any]:
    return jax.tree.leaves(guess.mean if isinstance(guess, Estimate) else guess)


def flat(arrays: dict[str, Any]) -> np.ndarray:
    """Arrays by name as one vector, in the order of `Fit.names`."""
    return np.concatenate([np.ravel(arrays[name]) for name in sorted(arrays)])

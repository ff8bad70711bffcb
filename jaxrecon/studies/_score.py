"""An estimate against a known truth: its error, the error it claims, and its bands' coverage."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxrecon.estimation import Estimate
from jaxrecon.model import At, Manifold, Quaternion
from jaxrecon.model._arrays import as_float_tree, is_array_like
from jaxrecon.model._at import rows
from jaxrecon.model._layout import Layout, element_names, path_name, unknown_name
from jaxrecon.studies._errors import leaf_errors
from jaxrecon.studies._text import Printable, table

if TYPE_CHECKING:
    import pandas as pd

_MOST_ENTRIES_SHOWN = 6


@dataclass(frozen=True)
class Accuracy:
    """How one quantity fared. Errors are the estimate less the truth; angles are in radians.

    Attributes:
        rmse: The root mean square error of an entry.
        bias: The mean error of each entry.
        std: The root mean square of the reported sigma: the error that the estimate claims.
        coverage: The share of true values inside the band.
        nees: The mean of (error / reported sigma) squared; one if the sigmas are right.
        total_rmse: The root mean square length of the error: a distance for a position, and the
            whole angle for a quaternion.
        total_std: The same length as the sigmas claim it.
        count: How many values were scored.
        error: The error at each time, NaN where it was not scored.
    """

    rmse: float
    bias: Any
    std: float
    coverage: float
    nees: float
    total_rmse: float
    total_std: float
    count: int
    error: Float[np.ndarray, "steps ..."] = field(repr=False)


@dataclass(frozen=True, repr=False)
class Scorecard(Printable, Mapping[str, Accuracy]):
    """The accuracy of each leaf, as `card["position"]`, or of an entry, as `card["position[2]"]`.

    Attributes:
        coverage: The share of all the true values that lie inside their bands.
        nees: The mean of (error / reported sigma) squared over them all.
        count: How many values that is.
        band: The probability that a band is meant to hold.
    """

    coverage: float
    nees: float
    count: int
    band: float
    _leaves: dict[str, Accuracy]
    _entries: dict[str, dict[str, Accuracy]]

    def __getitem__(self, name: str) -> Accuracy:
        found = dict(self._rows())
        if name not in found:
            raise KeyError(unknown_name("score", name, list(self._leaves)))
        return found[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._leaves)

    def __len__(self) -> int:
        return len(self._leaves)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each leaf, and for each entry of one that has several."""
        import pandas as pd

        found = {
            name: {key: value for key, value in vars(one).items() if key != "error"}
            | {"bias": np.nan if np.ndim(one.bias) else one.bias}
            for name, one in self._rows()
        }
        return pd.DataFrame.from_dict(found, orient="index").rename_axis("quantity")

    def _rows(self, most_entries: float = np.inf) -> Iterator[tuple[str, Accuracy]]:
        for name, leaf in self._leaves.items():
            yield name, leaf
            if len(self._entries[name]) <= most_entries:
                yield from self._entries[name].items()

    def _summary(self) -> str:
        inside = f"in {100 * self.band:.6g}% band"
        header = ("quantity", "RMS error", "claimed", "bias", inside, "NEES", "values")
        lines: list[tuple] = []
        for name, one in self._rows(_MOST_ENTRIES_SHOWN):
            whole = bool(np.ndim(one.bias))
            sizes = (one.total_rmse, one.total_std) if whole else (one.rmse, one.std)
            label = f"{name} (total)" if whole else name if name in self._leaves else f"  {name}"
            bias = "" if whole else f"{one.bias:+.3g}"
            lines.append((label, *(f"{size:.3g}" for size in sizes), bias, *_pooled_cells(one)))
        if len(self) > 1:
            lines.append(("all", "", "", "", *_pooled_cells(self)))
        return table(header, lines)


def score(
    estimate: Any,
    truth: PyTree,
    output: Callable[[Any, At], Any] | None = None,
    *,
    where: Any = None,
    band: float = 0.95,
) -> Scorecard:
    """Compare an estimate with the truth: its error, the error it claims, and its bands' coverage.

    An angle's error goes the short way round. A quaternion's is a rotation vector in body axes, as
    its sigmas are, so q and -q are the same truth.

    Args:
        estimate: A result of `filter` or `smooth`, or anything else with a `mean` and a `std` along
            the record, such as one of its `errors`.
        truth: Shaped like `estimate.mean`, on the same times, with NaN where it is unknown. Leaves
            may be left out, and a constant needs no time axis. A data frame's columns are leaves.
        output: A function of `(x, at)` to score in place of the state, as `Estimate.derive` takes.
            It may return an `Angle` or a `Quaternion`.
        where: One flag for each time; only the flagged rows are scored.
        band: The probability of the band whose coverage is counted.

    Returns:
        The figures by leaf and pooled. They print as a table.

    Raises:
        ValueError: If the truth does not fit the estimate, if nothing is left to score, or if the
            estimate is NaN in a row to be scored, as after a failure.
    """
    if not 0 < band < 1:
        raise ValueError(f"band must lie between 0 and 1, not {band!r}.")
    layout, mean, std = _quantity(estimate, output)
    steps = len(jax.tree.leaves(std)[0])
    chosen = _chosen_rows(where, steps)
    reach = NormalDist().inv_cdf((1 + band) / 2)

    leaves, entries, ratios = {}, {}, []
    for name, found in leaf_errors(layout, mean, std, _along(truth, layout, steps)).items():
        error, sigma = np.array(found.error, float), np.asarray(found.std, float)
        if (lost := chosen & np.isnan(sigma).reshape(steps, -1).any(axis=1)).any():
            raise ValueError(
                f"The estimate of {name!r} is NaN at row {lost.argmax()}, as after a failure. "
                "See its status, or leave such rows out with where=."
            )
        error[~chosen] = np.nan
        leaves[name] = _accuracy(error, sigma, reach)
        columns = (array.reshape(steps, -1).T for array in (error, sigma))
        entries[name] = {
            entry: _accuracy(errors, sigmas, reach)
            for entry, errors, sigmas in zip(
                element_names(name, error.shape[1:]), *columns, strict=True
            )
            if entry != name
        }
        ratios.append(_in_sigmas(error, sigma))
    count = sum(leaf.count for leaf in leaves.values())
    if not count:
        raise ValueError("There is nothing to score: the truth is NaN in every chosen row.")
    pooled = np.concatenate(ratios)
    return Scorecard(_mean(pooled <= reach), _mean(pooled**2), count, band, leaves, entries)


def _quantity(estimate: Any, output: Callable | None) -> tuple[Layout, PyTree, PyTree]:
    """What is scored: the kinds of its leaves, its mean and its sigma."""
    if not isinstance(estimate, Estimate):
        parts = getattr(estimate, "mean", None), getattr(estimate, "std", None)
        if output is not None or any(part is None or callable(part) for part in parts):
            raise TypeError(
                "score takes an Estimate, or without output= anything with a mean and a std; "
                f"given {type(estimate).__name__}"
            )
        mean, std = (as_float_tree(part, "score's estimate") for part in parts)

        def first_row(values: Any, sigmas: Any) -> Any:
            rotation = (values.shape[1:], sigmas.shape[1:]) == ((4,), (3,))
            return Quaternion(values[0]) if rotation else values[0]

        return Layout.of(jax.tree.map(first_row, mean, std)), mean, std
    if estimate.time.ndim != 1:
        raise ValueError("score takes one run; for a batch, see monte_carlo.")
    if output is None:
        return estimate._layout, estimate.mean, estimate.std
    derived = estimate.derive(output)
    at = rows(estimate.time, estimate.inputs, estimate.cov.dtype)
    first = jax.tree.map(lambda column: column[0], (estimate._whole.mean, at))
    example = as_float_tree(output(*estimate._whole.arguments(*first)), "output")
    return Layout.of(example), derived.mean, derived.std


def _along(truth: PyTree, layout: Layout, steps: int) -> PyTree:
    """The truth as arrays with time first."""
    leaves = {leaf.name: leaf for leaf in layout.leaves}
    if hasattr(truth, "columns") and "" not in leaves:
        truth = {name: truth[name] for name in truth.columns}

    def is_value(node: Any) -> bool:
        return is_array_like(node) or isinstance(node, Manifold)

    def as_history(path: Any, given: Any) -> np.ndarray:
        name, marked = path_name(path), isinstance(given, Manifold)
        leaf = leaves.get(name)
        if marked and leaf and leaf.kind is None:
            raise ValueError(
                f"truth {name or 'x'!r} is marked as {type(given).__name__}, and the estimate is "
                "not. Mark it in the model's prior, or in what output= returns."
            )
        values = given.value if marked else given
        if hasattr(values, "iloc"):
            values = values.to_numpy(float, na_value=np.nan)
        values = np.ma.filled(np.ma.asarray(values, float), np.nan)
        if np.isinf(values).any():
            raise ValueError(f"truth {name or 'x'!r} is infinite; NaN marks an unknown value")
        if leaf and values.shape == leaf.shape:
            return np.broadcast_to(values, (steps, *leaf.shape))
        return values

    return jax.tree.map_with_path(as_history, truth, is_leaf=is_value)


def _chosen_rows(where: Any, steps: int) -> Bool[np.ndarray, " steps"]:
    chosen = np.ones(steps, bool) if where is None else np.asarray(where)
    if chosen.dtype != bool or chosen.shape != (steps,):
        raise ValueError(
            f"where= takes one True or False for each of the {steps} times; "
            f"given {chosen.dtype} of shape {chosen.shape}"
        )
    return chosen


def _accuracy(error: np.ndarray, sigma: np.ndarray, reach: float) -> Accuracy:
    known, ratios = ~np.isnan(error), _in_sigmas(error, sigma)
    whole = known.reshape(len(error), -1).all(axis=1)
    entries = error[0].size
    with np.errstate(invalid="ignore"):
        bias = np.nansum(error, axis=0) / known.sum(axis=0)
    return Accuracy(
        rmse=_mean(error[known] ** 2) ** 0.5,
        bias=bias if bias.ndim else float(bias),
        std=_mean(sigma[known] ** 2) ** 0.5,
        coverage=_mean(ratios <= reach),
        nees=_mean(ratios**2),
        total_rmse=(entries * _mean(error[whole] ** 2)) ** 0.5,
        total_std=(entries * _mean(sigma[whole] ** 2)) ** 0.5,
        count=int(known.sum()),
        error=error,
    )


def _in_sigmas(error: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The size of each known error. A value that is claimed exact, and is so, tests no band."""
    tested = ~np.isnan(error) & ((sigma > 0) | (error != 0))
    with np.errstate(divide="ignore"):
        return np.abs(error[tested]) / sigma[tested]


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan


def _pooled_cells(found: Accuracy | Scorecard) -> tuple[str, str, int]:
    return f"{found.coverage:.1%}", f"{found.nees:.3g}", found.count

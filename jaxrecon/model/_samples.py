"""Inputs that are sampled at only some of a record's rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int


class Samples(NamedTuple):
    """Which sample of one input each row holds. Rows that hold the same one share its error."""

    number: Int[Array, " steps"]
    age: Float[Array, " steps"]  # the row's time less the sample's; negative before the first


def held_samples(time: np.ndarray, rows: np.ndarray, name: str) -> tuple[np.ndarray, Samples]:
    """For samples taken at `rows`, in any order: the one that each row holds, and its `Samples`."""
    if not rows.size:
        raise ValueError(f"{name} has no samples")
    order = np.argsort(rows)
    taken = time[rows[order]]
    number = np.maximum(np.searchsorted(rows[order], np.arange(time.size), side="right") - 1, 0)
    age = time - taken[number]
    # Two clocks seldom start together, so a first sample also serves for less than a step before.
    if age[0] < 0 and not (taken.size > 1 and -age[0] < np.median(np.diff(taken))):
        raise ValueError(
            f"{name} has its first sample {-age[0]:.6g} after the record's first time, and is "
            "unknown until then. Drop the earlier readings, or give it a sample at the start"
        )
    return order[number], Samples(number.astype(np.int32), age)

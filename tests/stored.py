"""A dozen rows of each example's table, by each method, as release 0.1 gave them."""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent / "samples" / "examples-0.1"


def departures(result, name):
    """The largest change in a value, in its stored sigmas, and the extreme ratios of the sigmas."""
    old = pd.read_csv(FOLDER / f"{name}.csv", index_col=0)
    new = result.to_pandas().loc[old.index, old.columns]
    sigmas = [column for column in old if column.endswith("_std")]
    values = [column.removesuffix("_std") for column in sigmas]
    np.testing.assert_array_equal(new[values].isna(), old[values].isna())
    std = old[sigmas].where(old[sigmas] > 0).to_numpy()
    ratio = new[sigmas].to_numpy() / std
    moved = np.abs((new[values] - old[values]).to_numpy()) / std
    return np.nanmax(moved), np.nanmin(ratio), np.nanmax(ratio)


def assert_as_stored(result, name):
    """Every value, and every sigma, is within a tenth of the stored sigma."""
    moved, narrowest, widest = departures(result, name)
    assert moved < 0.1 and 0.9 < narrowest <= widest < 1.1, (moved, narrowest, widest)

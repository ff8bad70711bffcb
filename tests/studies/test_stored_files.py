"""Files of every format version so far must keep opening. A new version adds its own samples."""

from pathlib import Path

from numpy.testing import assert_allclose

import jaxrecon as rc

SAMPLES = Path(__file__).parent / "samples"


def test_a_fit_of_version_1():
    fit = rc.Fit.load(SAMPLES / "fit-1.npz")  # the variance of 1, -1, 2 and -2
    assert fit.converged
    assert_allclose([fit.values["noise"], fit.std["noise"]], [2.5, 2.5 / 2**0.5], rtol=1e-4)


def test_a_comparison_of_version_1():
    comparison = rc.Comparison.load(SAMPLES / "comparison-1.npz")  # errors of 3 and 4, and halved
    study = comparison["whole"]
    assert (study.runs, study.seed, study.nees.average) == (3, 7, 1)
    assert_allclose(study.to_xarray()["x_rmse"].sel(time=[0, 1]), [3, 4])
    assert_allclose(study.records["size"], 1)
    assert_allclose(comparison.ratio("half", "whole", "x").value, 0.5)

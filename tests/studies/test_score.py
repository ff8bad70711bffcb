import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import jaxrecon as rc

pytestmark = pytest.mark.usefixtures("unoptimised")

STEPS = 40
ATTITUDE = Rotation.from_rotvec([0.3, -1.0, 2.0])


@pytest.fixture(scope="module")
def estimate():
    """With no sensors, the estimate is the prior at every time."""
    mean = {
        "at": np.array([1.0, 2.0]),
        "yaw": rc.Angle(3.1),
        "q": rc.Quaternion(ATTITUDE.as_quat()),
    }
    prior = rc.Gaussian(mean, std={"at": np.array([1.0, 2.0]), "yaw": 0.1, "q": 0.02})
    return rc.filter(rc.Model(prior), rc.Data(np.arange(STEPS), {}))


def test_the_figures_by_entry_by_leaf_and_pooled(estimate):
    errors = np.random.default_rng(0).normal(0.5, 2.0, (STEPS, 2))
    card = rc.score(estimate, {"at": [1.0, 2.0] - errors, "yaw": -3.1})
    ratios = np.abs(errors) / [1.0, 2.0]
    at = card["at"]
    assert at.bias == pytest.approx(errors.mean(axis=0)) and at.error == pytest.approx(errors)
    assert (at.rmse, at.std) == pytest.approx((np.sqrt(np.mean(errors**2)), np.sqrt(2.5)))
    assert at.total_rmse == pytest.approx(np.sqrt(np.mean(np.sum(errors**2, axis=1))))
    assert (at.total_std, at.nees) == pytest.approx((np.sqrt(5), np.mean(ratios**2)))
    assert card["at[0]"].coverage == np.mean(ratios[:, 0] < 1.95996)
    assert card["yaw"].bias == pytest.approx(6.2 - 2 * np.pi)
    assert card.coverage == pytest.approx((np.sum(ratios < 1.95996) + STEPS) / (3 * STEPS))
    assert rc.score(estimate, {"at": [1.0, 2.0] - errors}, band=0.5).coverage == np.mean(
        ratios < 0.67449
    )
    assert list(card) == ["at", "yaw"] and "at (total)" in str(card)
    assert list(card.to_pandas().index) == ["at", "at[0]", "at[1]", "yaw"]


def test_a_quaternion_is_scored_by_its_angle_whatever_its_sign(estimate):
    turns = np.random.default_rng(1).normal(0, 0.02, (STEPS, 3))
    truth = (ATTITUDE * Rotation.from_rotvec(turns)).as_quat()
    truth[::2] *= -1
    truth[0, 1] = np.nan
    found = rc.score(estimate, {"q": truth})["q"]
    assert found.error[1:] == pytest.approx(-turns[1:]) and found.count == 3 * (STEPS - 1)
    assert found.total_rmse == pytest.approx(np.sqrt(np.mean(np.sum(turns[1:] ** 2, axis=1))))
    derived = estimate.derive(lambda x, at: rc.Quaternion(x["q"]))
    assert rc.score(derived, truth).nees == pytest.approx(found.nees)


def test_unknown_and_unchosen_rows_are_left_out(estimate):
    truth = np.ma.masked_equal(np.r_[np.nan, -999, 3.0, 2.0, np.zeros(STEPS - 4)], -999)
    found = rc.score(estimate, {"yaw": truth}, where=np.arange(STEPS) < 4)["yaw"]
    assert (found.count, found.coverage, found.bias) == (2, 0.5, pytest.approx(0.6))
    frame = pd.DataFrame({"yaw": pd.array([3.0, *[None] * (STEPS - 1)], "Float64")})
    assert rc.score(estimate, frame)["yaw"].rmse == pytest.approx(0.1)


def test_a_process_is_scored_by_name_or_through_an_output():
    model = rc.Model(rc.Gaussian(0.0, std=1.0), processes={"wind": rc.Constant(2.0, mean=5.0)})
    estimate = rc.filter(model, rc.Data(np.arange(STEPS), {}))
    for card in (
        rc.score(estimate.errors["wind"], 4.0),
        rc.score(estimate, 4.0, lambda x, at: at.processes["wind"]),
    ):
        assert (card["x"].bias, card["x"].std) == pytest.approx((1.0, 2.0))


def test_a_derived_angle_wraps(estimate):
    card = rc.score(estimate, {"back": 3.0}, lambda x, at: {"back": rc.Angle(-x["yaw"])})
    assert (card["back"].bias, card["back"].std) == pytest.approx((2 * np.pi - 6.1, 0.1))


@pytest.mark.parametrize(
    ("truth", "options", "words"),
    [
        ({"yew": 0.0}, {}, "Did you mean 'yaw'"),
        ({"yaw": np.zeros(7)}, {}, "expected shape"),
        ({"yaw": np.nan}, {}, "nothing to score"),
        ({"yaw": np.inf}, {}, "infinite"),
        ({"at": rc.Angle(np.zeros(2))}, {}, "marked as Angle"),
        ({"yaw": 0.0}, {"where": np.arange(STEPS)}, "True or False"),
        ({"yaw": 0.0}, {"band": 95}, "between 0 and 1"),
    ],
)
def test_bad_input_is_named(estimate, truth, options, words):
    with pytest.raises(ValueError, match=words):
        rc.score(estimate, truth, **options)


def test_a_failed_estimate_is_not_scored_on_what_is_left(estimate):
    failed = jax.tree.map(lambda leaf: np.r_[leaf[:30], leaf[30:] * np.nan], estimate.derive(yaw))
    with pytest.raises(ValueError, match="NaN at row 30"):
        rc.score(failed, 3.0)
    assert rc.score(failed, 3.0, where=np.arange(STEPS) < 30).count == 30


def yaw(x, at):
    return x["yaw"]

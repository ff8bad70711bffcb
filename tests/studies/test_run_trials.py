import json
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrecon.studies import Comparison, Study, Trial, _run_trials, run_trials

pytestmark = pytest.mark.usefixtures("unoptimised")


def draws(runs, seed=0):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), jnp.arange(runs))
    return np.asarray(jax.vmap(lambda key: jax.random.normal(key, (4,)))(keys))


def noisy(key):
    """Errors of sigma 2, reported as such; runs that start above 1.5 sigma fail."""
    z = jax.random.normal(key, (4,))
    return Trial(
        estimate={"x": (10 + 2 * z).at[3].set(jnp.nan)},
        std={"x": 2.0},
        truth={"x": jnp.full(4, 10.0)},
        ok=z[0] < 1.5,
        record={"first": z[0]},
        chi_square={"nees": (z**2, 1)},
    )


def pair(key):
    z = jax.random.normal(key, (4,))
    return {
        "wide": Trial({"x": 3 * z}, {"x": 3.0}, {"x": 0.0}),
        "narrow": Trial({"x": z}, {"x": 2.0}, {"x": 0.0}, ok=z[0] < 1),
    }


@pytest.fixture(scope="module")
def study():
    return run_trials(noisy, runs=300, time=np.arange(4.0))


def test_streamed_statistics_equal_those_of_the_stored_runs(study):
    z = draws(300)
    good = z[:, 0] < 1.5
    error = 2 * z[good, :3]
    np.testing.assert_array_equal(study.failed, np.flatnonzero(~good))
    np.testing.assert_allclose(study.records["first"], np.where(good, z[:, 0], np.nan))

    each, whole = study.pointwise["x"], study.overall["x"]
    np.testing.assert_allclose(each.rmse.value, [*np.sqrt(np.mean(error**2, 0)), np.nan])
    np.testing.assert_array_equal(each.count, [good.sum()] * 3 + [0])
    assert whole.rmse.value == pytest.approx(np.sqrt(np.mean(error**2)))
    assert whole.nees.value == pytest.approx(np.mean(error**2) / 4)
    assert whole.coverage.value == pytest.approx(np.mean(np.abs(error) < 2 * stats.norm.ppf(0.975)))
    assert whole.std == pytest.approx(2)
    assert whole.bias[1:] == pytest.approx(
        stats.ttest_1samp(error.mean(1), 0).confidence_interval()
    )
    np.testing.assert_allclose(study.nees.mean, np.mean(z[good] ** 2, 0))
    np.testing.assert_allclose(study.nees.high, stats.chi2.ppf(0.975, good.sum()) / good.sum())


def test_failed_runs_are_shown(study):
    assert f"{len(study.failed)} FAILED" in str(study)
    assert study.to_pandas().loc["x", "failed_runs"] == len(study.failed)
    dataset = study.to_xarray()
    assert dataset["x_rmse"].dims == ("time",)
    assert dataset["failed"].sum() == len(study.failed)


def correlated(key):
    return Trial({"x": jnp.full(50, jax.random.normal(key))}, {"x": 1.0}, {"x": 0.0})


def test_intervals_hold_the_truth_when_a_runs_errors_are_correlated():
    scores = [run_trials(correlated, runs=128, block=64, seed=i).overall["x"] for i in range(300)]
    for field, truth in {"rmse": 1, "bias": 0, "nees": 1, "coverage": 0.95}.items():
        held = np.mean([getattr(s, field).low <= truth <= getattr(s, field).high for s in scores])
        assert 0.91 <= held <= 0.99, field


def test_an_infinite_or_empty_run_fails_though_it_claims_success():
    def trial(key):
        z = jax.random.normal(key, (4,))
        value = jnp.where(z[0] > 1, jnp.inf, jnp.where(z[0] < -1, jnp.nan, z))
        return Trial({"x": value}, {}, {"x": 0.0})

    study = run_trials(trial, runs=40)
    np.testing.assert_array_equal(study.failed, np.flatnonzero(np.abs(draws(40)[:, 0]) > 1))
    assert np.isfinite(study.overall["x"].rmse.value)


def test_a_comparison_pairs_the_runs_in_which_both_succeeded(tmp_path):
    run_trials(pair, runs=100).save(tmp_path / "pair.npz")
    comparison = Comparison.load(tmp_path / "pair.npz")
    assert list(comparison) == ["wide", "narrow"]
    assert comparison.ratio("wide", "narrow", "x") == pytest.approx((3, 3, 3))
    assert comparison.to_xarray()["x_rmse"].shape == (2, 4)
    assert comparison.to_xarray(units={"x": "m"})["x_rmse"].attrs["units"] == "m"
    assert set(comparison.to_pandas(units={"x": "m"})["units"]) == {"m"}
    assert comparison.to_pandas().loc[("narrow", "x"), "failed_runs"] > 0
    assert f"narrow: {len(comparison['narrow'].failed)} FAILED" in str(comparison)


def test_an_interrupted_study_resumes_to_the_same_result(study, tmp_path, monkeypatch):
    reported = []

    @contextmanager
    def interrupt_once(*_):
        def report(completed, note):
            reported.append(completed)
            if completed == 102:
                raise KeyboardInterrupt

        yield report

    monkeypatch.setattr(_run_trials, "progress_bar", interrupt_once)
    path = tmp_path / "study.npz"
    with pytest.raises(KeyboardInterrupt):
        run_trials(noisy, runs=300, checkpoint=path)
    assert Study.load(path).runs == 102
    reported.clear()
    resumed = run_trials(noisy, runs=300, checkpoint=path)
    assert reported[1] > 102
    assert resumed.overall["x"] == study.overall["x"]
    np.testing.assert_array_equal(resumed.records["first"], study.records["first"])


def test_a_checkpoint_of_another_study_is_refused_and_kept(tmp_path):
    def other(key):
        return noisy(jax.random.fold_in(key, 1))

    path = tmp_path / "study.npz"
    run_trials(noisy, runs=20, checkpoint=path)
    before = path.read_bytes()
    for trial, options, message in [
        (other, {"runs": 30}, "another study"),
        (noisy, {"runs": 30, "seed": 1}, "seed 0"),
        (noisy, {"runs": 10}, "holds 20 runs"),
    ]:
        with pytest.raises(ValueError, match=message):
            run_trials(trial, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_foreign_and_future_files_are_named(tmp_path):
    (tmp_path / "text.npz").write_text("hello")
    with pytest.raises(ValueError, match="not a saved study"):
        Study.load(tmp_path / "text.npz")
    header = json.dumps({"format": "jaxrecon study", "format_version": 99})
    np.savez(tmp_path / "future.npz", header=header)
    with pytest.raises(ValueError, match="format version 99"):
        Study.load(tmp_path / "future.npz")


def test_the_accelerator_layout_gives_the_same_sums():
    plan = jnp.array([0, 3, 8, 8], jnp.int32)
    in_turn, at_once = (_run_trials.run_blocks(noisy, plan, None, 8, v)[0] for v in (False, True))
    for key, value in in_turn.items():
        np.testing.assert_allclose(at_once[key], value, rtol=1e-12)


@pytest.mark.parametrize(
    ("trial", "runs", "message"),
    [
        (noisy, 0, "runs must be"),
        (lambda key: 1.0, 2, "must return a Trial"),
        (lambda key: Trial({"x": jnp.ones(3)}, {}, {"y": 1.0}), 2, "truth lacks 'x'"),
        (lambda key: Trial({"x": jnp.ones(3)}, {}, {"x": jnp.ones((3, 1))}), 2, r"shape \(3, 1\)"),
    ],
)
def test_mistakes_are_named(trial, runs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run_trials(trial, runs=runs)


def test_the_progress_bar_stays_out_of_logs(capsys):
    run_trials(noisy, runs=3)
    assert capsys.readouterr() == ("", "")

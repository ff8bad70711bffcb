import json

import equinox as eqx
import numpy as np
import pytest
from scipy import signal, stats

import jaxrecon as rc
from tests.studies.models import same

pytestmark = pytest.mark.usefixtures("unoptimised")

STEPS = 400
# With the state known, the readings are the normalised innovations themselves.
MODEL = rc.Model(
    rc.Gaussian(np.zeros(2), std=0.0), None, {"y": rc.Sensor(same, noise=rc.Noise(std=1.0))}
)


def estimate(first, **options):
    second = np.random.default_rng(1).normal(size=STEPS)
    data = rc.Data(np.arange(STEPS), {"y": np.column_stack([first, second])})
    return rc.filter(MODEL, data, throw=False, **options)


def white():
    return np.random.default_rng(0).normal(size=STEPS)


def test_the_figures_of_a_consistent_filter():
    values = np.where(np.arange(STEPS) % 4, white(), np.nan)
    diagnosis = rc.diagnose(estimate(values))
    channel, seen = diagnosis.channels["y[0]"], values[~np.isnan(values)]
    assert diagnosis.ok and "consistent" in diagnosis.verdict and channel.count == 300
    assert (channel.bias, channel.nis) == pytest.approx((seen.mean(), np.mean(seen**2)))
    assert diagnosis.nis.high == pytest.approx(stats.chi2.ppf(0.995, 700) / 700)
    assert diagnosis.step_nis.high[:2] == pytest.approx(stats.chi2.ppf(0.995, [1, 2]) / [1, 2])

    lagged = np.correlate(seen - seen.mean(), seen - seen.mean(), "full")[299:310]
    ljung_box = 300 * 302 * np.sum((lagged[1:] / lagged[0]) ** 2 / (300 - np.arange(1, 11)))
    assert channel.whiteness_p == pytest.approx(stats.chi2.sf(ljung_box, 10))
    assert diagnosis.to_xarray()["normalized"].sizes == {"time": STEPS, "channel": 2}
    assert list(diagnosis.to_pandas().index) == ["y[0]", "y[1]"]


def test_false_alarms_are_as_rare_as_stated():
    template, rng = estimate(white()), np.random.default_rng(2)
    alarms = 0
    for _ in range(400):
        values = rng.normal(size=(STEPS, 2))
        changed = eqx.tree_at(lambda e: e.innovations["y"].whitened, template, values)
        alarms += not rc.diagnose(changed, confidence=0.9).ok
    assert 20 <= alarms <= 52


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (2 * white(), "too narrow"),
        (0.5 * white(), "wider than they need be"),
        (white() + 0.25, "biased by"),
        (signal.lfilter([0.87], [1, -0.5], white()), "not white"),
        (signal.lfilter([0.87], [1, 0, 0, -0.5], white()), "3 readings apart"),
        (np.where(np.arange(STEPS) == 70, 12, white()), "1 outlier, the worst 12 sigma at time 70"),
        (np.where(np.arange(STEPS) < 50, 0.3, 1.05) * white(), "from time 0 to 49"),
    ],
)
def test_each_fault_is_told_in_words_and_pinned_to_its_channel(values, words):
    diagnosis = rc.diagnose(estimate(values))
    assert not diagnosis.ok and words in diagnosis.verdict and words in str(diagnosis)
    assert not diagnosis.channels["y[0]"].ok and diagnosis.channels["y[1]"].ok


def test_rejected_readings_are_counted_and_too_many_are_a_fault():
    few, many = (
        rc.diagnose(estimate(np.where(np.arange(STEPS) % every, white(), 50), outliers=rc.Gate()))
        for every in (100, 4)
    )
    assert few.ok and few.channels["y[0]"].rejected >= 4
    assert "were rejected" in many.verdict


def test_robust_weights_on_good_readings_are_no_fault():
    good, small = (
        rc.diagnose(estimate(size * white(), outliers=rc.StudentT(1.0))) for size in (1.0, 0.5)
    )
    assert good.ok and good.channels["y[0]"].nis < good.channels["y[0]"].nis_low
    assert "wider than they need be" in small.verdict


def test_no_readings_or_a_failure_is_never_a_pass():
    data = rc.Data(np.arange(STEPS), {"y": np.full((STEPS, 2), np.nan)})
    empty = rc.diagnose(rc.filter(MODEL, data))
    assert not empty.ok and "no readings" in empty.verdict
    assert json.loads(json.dumps(empty.to_dict(), allow_nan=False))["nis"]["mean"] is None
    broken = eqx.tree_at(lambda model: model.sensors["y"].noise.std, MODEL, replace_fn=lambda s: -s)
    failed = rc.filter(broken, rc.Data(data.time, {"y": np.ones((STEPS, 2))}), throw=False)
    assert "The filter failed" in rc.diagnose(failed).verdict


def test_small_innovations_that_persist_never_make_the_bands_too_wide():
    persistent = 0.3 * signal.lfilter([0.87], [1, -0.5], white())
    for values in (persistent, 0.3 * white() + 0.1):
        verdict = rc.diagnose(estimate(values), cures=False).verdict
        assert "may still be too narrow" in verdict and "wider than" not in verdict


@pytest.mark.parametrize("rule", [rc.Gate(), rc.StudentT(1.0)])
def test_a_run_of_rejections_is_a_fault_and_a_short_burst_is_none(rule):
    def verdict(start, stop):
        values = white() + 30 * ((start <= np.arange(STEPS)) & (np.arange(STEPS) < stop))
        return rc.diagnose(estimate(values, outliers=rule), cures=False).verdict

    assert "12 readings of y[0] in a row" in verdict(100, 112)
    assert "from time 396 to the end" in verdict(396, 400)
    assert "in a row" not in verdict(100, 103)


def test_a_wide_prior_excuses_small_innovations_and_not_wild_ones():
    season = np.eye(12)[np.arange(96) % 12]
    sensors = {"y": rc.Sensor(lambda x, at: x @ at.inputs, noise=rc.Noise(std=1.0))}
    model = rc.Model(rc.Gaussian(np.zeros(12), std=1e3), None, sensors)
    right, wrong = (
        rc.diagnose(
            rc.filter(
                model, rc.Data(np.arange(96), {"y": white()[:96] + far * season[:, 3]}, season)
            ),
            cures=False,
        )
        for far in (0, 1e4)
    )
    assert right.ok and (right.channels["y"].left_out, right.nis.dof) == (12, 84)
    assert "10 sigma at time 3" in wrong.verdict


def test_a_verdict_stays_short_however_many_channels_fail():
    rng, template = np.random.default_rng(3), estimate(white())
    values = rng.normal(size=(STEPS, 60)) * rng.choice([0.3, 1, 3], 60) + rng.choice([0, 1], 60)
    ones = np.ones_like(values)
    many = rc.Innovations(values, ones, values, ones, ones[:, 0])
    found = rc.diagnose(eqx.tree_at(lambda e: e.innovations["y"], template, many), cures=False)
    assert sum(not channel.ok for channel in found.channels.values()) > 40
    assert len(found.verdict) < 800 and "cannot show" in found.verdict


def test_a_recovery_from_a_locked_gate_is_told():
    gauge = {"y": rc.Sensor(same, noise=rc.Noise(std=1.0))}
    model = rc.Model(rc.Gaussian(0.0, std=100.0), None, gauge)
    data = rc.Data(np.arange(100), {"y": white()[:100] + 10 * (np.arange(100) >= 60)})
    found = rc.diagnose(rc.filter(model, data, outliers=rc.Gate()), cures=False)
    assert not found.ok and "from time 60" in found.verdict and "let jump" in found.verdict

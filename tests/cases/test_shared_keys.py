"""The keys that every kind shares, on the lake's constant level, against dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxrecon as rc
from jaxrecon.cases import load_case, monte_carlo_case, reconstruct, tune_case
from jaxrecon.io import InputError

pytestmark = pytest.mark.usefixtures("unoptimised")

TIME = np.arange(50.0)
SLOW = 'slow_uncertainty = "40 cm"\ncorrelation_time = "10 s"\n'


def with_keys(level, table="", top=""):
    level.write_text(f"{top}\n{level.read_text()}\n[sensors.gauge]\n{table}")
    return level


def readings(level, change=0.0):
    rows = pd.read_csv(level.parent / "gauge.csv")
    rows["height [m]"] += change
    rows.to_csv(level.parent / "gauge.csv", index=False)
    return rows["height [m]"].to_numpy()


def test_a_bias_a_slow_error_and_spans_left_out_give_the_dense_posterior(level, tmp_path):
    table = f'bias = "1 +/- 0.3 m"\n{SLOW}leave_out = [["30 s", "31 s"], ["0.75 min", "46 s"]]'
    result = reconstruct(with_keys(level, table, 'leave_out = ["3 s", "9 s"]'), tmp_path / "out")

    kept = ~np.isin(TIME, [*range(3, 10), 30, 31, 45, 46])
    slow = 0.16 * np.exp(-np.abs(TIME[:, None] - TIME) / 10)
    cov = (4 + 0.09 + slow + 0.25 * np.eye(50))[np.ix_(kept, kept)]
    cross = np.stack([np.full(50, 4), np.full(50, 0.09), slow[-1]])[:, kept]
    gain = np.linalg.solve(cov, cross.T).T
    mean = np.array([10, 1, 0]) + gain @ (readings(level)[kept] - 11)
    std = np.sqrt([4, 0.09, 0.16] - np.sum(gain * cross, axis=1))

    errors = pd.read_csv(tmp_path / "out" / "sensor_errors.csv", index_col="error")
    assert errors.index.tolist() == ["gauge bias", "gauge slow"]
    np.testing.assert_allclose([result.table["height_m"][-1], *errors["estimate"]], mean)
    np.testing.assert_allclose([result.table["height_m_std"][-1], *errors["std"]], std)
    np.testing.assert_allclose(errors["prior_std"], [0.3, 0.4])
    assert result.tables["slow_errors"]["estimate"].iloc[-1] == pytest.approx(mean[2])


@pytest.mark.parametrize("rule", ["gate", "huber", "Student T"])
def test_noise_is_tuned_without_the_wild_readings_alone_from_far_too_low(level, rule):
    wild = np.isin(TIME, [20, 35])
    sound = readings(level, 40.0 * wild)[~wild]
    level.write_text(level.read_text().replace("50 cm", "15 cm"))
    tuning = tune_case(with_keys(level, top=f'outliers = "{rule}"'), progress=False)
    assert tuning.fit.values["noise"] == pytest.approx(sound.std(ddof=1), rel=2e-3)


def test_tuned_bands_are_students(level):
    """With the noise unknown, the mean of n readings has the variance s^2 / n (n - 1) / (n - 3)."""
    path = level.parent / "gauge.csv"
    pd.read_csv(path)[:8].to_csv(path, index=False)
    level.write_text(level.read_text().replace("10 +/- 2 m", "10 +/- 200 m"))
    std = tune_case(level, progress=False).result.table["height_m_std"][-1]
    assert std == pytest.approx(readings(level).std(ddof=1) * np.sqrt(7 / 5 / 8), rel=0.06)


def test_tune_fits_a_slow_error_and_prints_its_keys(level):
    tuning = tune_case(with_keys(level, SLOW), progress=False)
    size, unit = tuning.settings["sensors.gauge.slow_uncertainty"].split()
    assert float(size) < 0.3 and unit == "m"  # these readings have none
    assert tuning.settings["sensors.gauge.correlation_time"].endswith(" s")


@pytest.mark.parametrize("method", ["filter", "smooth"])  # the second has a truth of its own
def test_a_study_draws_the_stated_errors(level, method):
    case = with_keys(level, 'bias = "5 +/- 1 m"')
    trials = monte_carlo_case(case, runs=200, method=method, progress=False)
    score = trials.study.pointwise["height"]
    assert score.rmse.value[-1] == pytest.approx((1 / 4 + 1 / 1.005) ** -0.5, rel=0.15)


@pytest.mark.parametrize(
    ("table", "top", "message"),
    [
        ('bias = "1 kg"', "", "sensors.gauge.bias: "),
        ('bais = "1 m"', "", 'sensors.gauge.bais: is not a known key; did you mean "bias"'),
        ("[sensors.guage]", "", 'sensors: "guage" is not known; did you mean "gauge"'),
        ('slow_uncertainty = "1 m"', "", "go together"),
        (SLOW.replace("40", "-40"), "", "slow_uncertainty: must be positive"),
        ("", 'leave_out = ["9 s", "3 s"]', r"leave_out\[1\]: ends at 3 s, before it starts"),
        ("", 'outliers = "hubert"', 'did you mean "huber"'),
    ],
)
def test_a_mistake_in_a_shared_key_is_named_on_loading(level, table, top, message):
    with pytest.raises(InputError, match=message):
        load_case(with_keys(level, table, top))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('bias = ["1 m", "2 m"]', "has 2 values for 1 channel"),
        ('leave_out = ["0 s", "1 h"]', "leave_out: leaves no readings"),
    ],
)
def test_a_key_that_does_not_suit_the_data_is_refused(level, table, message):
    with pytest.raises(InputError, match=message):
        reconstruct(with_keys(level, table))


def test_a_span_that_holds_no_readings_is_warned_of(level):
    result = reconstruct(with_keys(level, top='leave_out = ["2 h", "3 h"]'))
    assert result.warnings == [
        "leave_out: the span from 7200 to 10800 s lies outside what was used."
    ]


def test_marks_that_a_tuner_leaves_are_tuned_next_and_both_widen_the_bands():
    def gauge(name):
        return rc.Sensor(lambda x, at: x[name], noise=rc.Noise(std=rc.Free(1.0, name=name)))

    def outputs(estimate):
        return rc.Series(estimate.time, estimate.mean, estimate.std, {"a": "m", "b": "m"})

    def only_a(model, data, **options):
        alone = rc.Data(data.time, {"a": data.readings["a"]})
        return rc.tune(model.replace(sensors={"a": model.sensors["a"]}), alone, **options)

    model = rc.Model(
        rc.Gaussian({"a": 0.0, "b": 0.0}, std=1e3), sensors={n: gauge(n) for n in "ab"}
    )
    drawn = dict(zip("ab", np.random.default_rng(0).normal(size=(2, 8)), strict=True))
    problem = rc.Problem(model, rc.Data(TIME[:8], drawn), outputs, estimator=rc.filter)
    found = replace(problem, tuner=only_a).solve()
    assert [list(fit.values) for fit in found.fits] == [["a"], ["b"]]
    for name, values in drawn.items():
        expected = values.std(ddof=1) * np.sqrt(7 / 5 / 8)
        assert found.series.std[name][-1] == pytest.approx(expected, rel=0.06)

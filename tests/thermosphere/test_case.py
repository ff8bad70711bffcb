"""The `thermosphere` kind, from files to results."""

import numpy as np
import pandas as pd
import pytest

from experiments.maven import CASE as MAVEN_CASE
from experiments.maven import LABEL as MAVEN_LABEL
from jaxrecon.cases import load_case, monte_carlo_case, reconstruct, tune_case, write_example
from jaxrecon.cases.thermosphere._reading import read_passes
from jaxrecon.io import InputError
from tests.stored import assert_as_stored

ACCELERATION = "acceleration [m/s^2]"
DRAG_FACTOR = 3.2 * 2.6 / (2 * 650)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return write_example("thermosphere", tmp_path_factory.mktemp("example"))


@pytest.fixture(scope="module")
def baseline(example):
    return reconstruct(example, example.parent / "out")


@pytest.fixture
def edited(example, tmp_path):
    """The example with its table, and pieces of its text, changed."""

    def edit(change=lambda rows: rows, replace=None):
        text = example.read_text()
        for old, new in (replace or {}).items():
            assert old in text
            text = text.replace(old, new)
        change(pd.read_csv(example.parent / "pass.csv")).to_csv(tmp_path / "pass.csv", index=False)
        (tmp_path / "case.toml").write_text(text)
        return tmp_path / "case.toml"

    return edit


def only_pass(path):
    (one,) = read_passes(load_case(path))[0].values()
    return one


def sigmas_off(table, folder):
    truth = pd.read_csv(folder / "truth.csv")
    found = table.sel(altitude_m=truth.altitude_m.to_numpy())
    return (found.density_kg_m3.values - truth.density_kg_m3) / found.density_kg_m3_std.values


def test_the_example_holds_its_truth_and_writes_its_profile(example, baseline):
    assert baseline.ok and np.abs(sigmas_off(baseline.table, example.parent)).max() < 3
    assert_as_stored(baseline, "thermosphere-whole-pass")
    profile = pd.read_csv(example.parent / "out" / "profile.csv")
    perigee = pd.read_csv(example.parent / "pass.csv")["altitude [m]"].min()
    assert np.all(np.diff(profile.altitude_m) == 1000)
    assert 10e3 <= perigee - profile.altitude_m[0] < 11e3
    assert profile.extrapolated[profile.altitude_m < perigee].all()
    assert not profile.extrapolated[profile.altitude_m.between(137e3, 200e3)].any()
    assert profile.extrapolated.iloc[-1]


def test_the_reference_case_holds_the_standard_atmosphere(real_data):
    folder = real_data.parent / "cases" / "thermosphere"
    result = reconstruct(folder / "case.toml")
    assert result.ok and np.abs(sigmas_off(result.table, folder)).max() < 3


def test_the_papers_method_holds_the_examples_truth(example):
    result = reconstruct(example, method="argentiero")
    assert_as_stored(result, "thermosphere-argentiero")
    assert np.abs(sigmas_off(result.table, example.parent)).max() < 3


def test_densities_give_the_same_profile_as_accelerations(example, baseline, edited):
    def to_density(rows):
        gain = DRAG_FACTOR * rows["speed [m/s]"] ** 2
        rows["density [kg/km^3]"] = 1e9 * rows.pop(ACCELERATION) / gain
        return rows.assign(**{"density_noise [kg/m^3]": 5e-5 / gain})

    text = example.read_text()
    changes = {
        text[text.index("[vehicle]") : text.index("[readings]")]: "",
        text[text.index("speed_noise") :]: f"density_scale_uncertainty = {np.sqrt(0.0051)}",
    }
    table = reconstruct(edited(to_density, changes)).table
    for column in ("density_kg_m3", "density_kg_m3_std"):
        np.testing.assert_allclose(table[column][:80], baseline.table[column][:80], rtol=3e-3)


def test_passes_in_one_file_are_fitted_apart(baseline, edited, tmp_path):
    def two_passes(rows):
        denser = rows.assign(**{ACCELERATION: 1.2 * rows[ACCELERATION], "pass": 10})
        return pd.concat([denser[20:], rows.assign(**{"pass": 9})])

    result = reconstruct(edited(two_passes), tmp_path / "out")
    profile = pd.read_csv(tmp_path / "out" / "profile.csv").set_index(["pass", "altitude_m"])
    assert list(result.summary["passes"]) == ["9", "10"]
    np.testing.assert_allclose(profile.density_kg_m3[9], baseline.table.density_kg_m3, rtol=1e-6)
    ratio = profile.density_kg_m3[10, 140e3] / profile.density_kg_m3[9, 140e3]
    np.testing.assert_allclose(ratio, 1.2, rtol=0.005)


def test_files_and_legs_are_named(edited, example):
    changes = {'"pass.csv"': f"['pass.csv', '{example.parent / 'pass.csv'}']\nlegs = 'separate'"}
    passes, _ = read_passes(load_case(edited(replace=changes)))
    assert list(passes) == [f"file {n} {leg}" for n in (1, 2) for leg in ("inbound", "outbound")]


def test_three_axes_are_combined(edited):
    def spread(rows):
        drag = rows.pop(ACCELERATION)
        parts = zip("xyz", (-0.6, 0.0, 0.8), strict=True)
        return rows.assign(**{f"acceleration_{axis} [m/s^2]": k * drag for axis, k in parts})

    scalar, vector = only_pass(edited()), only_pass(edited(spread))
    assert vector.axes == 3
    np.testing.assert_allclose(vector.reading, np.abs(scalar.reading))


def test_a_known_bias_is_subtracted_and_its_sigma_kept(edited):
    stated = {"speed_noise": 'acceleration_bias = "2e-3 +/- 1e-5 m/s^2"\nspeed_noise'}
    plain, biased = only_pass(edited()), only_pass(edited(scaled(ACCELERATION, 1, 2e-3), stated))
    np.testing.assert_allclose(biased.reading, plain.reading, atol=1e-15)
    np.testing.assert_allclose(biased.bias_std, 1e-5)


def test_a_bias_is_reported_whole_and_a_bad_span_is_left_out(example, edited):
    def spoilt(rows):
        return scaled(ACCELERATION, 1, 2e-3 - 9.0 * rows["time [s]"].between(10, 50))(rows)

    keys = '\n[sensors.drag]\nbias = "1.9e-3 +/- 2e-4 m/s^2"\nleave_out = ["10 s", "50 s"]'
    result = reconstruct(edited(spoilt, {'"5e-5 m/s^2"': f'"5e-5 m/s^2"{keys}'}))
    (bias,) = result.tables["sensor_errors"].itertuples()
    assert abs(bias.estimate - 2e-3) < 3 * bias.std < 1e-4
    assert result.ok and result.summary["readings"] == 175 - 8
    assert np.abs(sigmas_off(result.table, example.parent)).max() < 3


def test_a_known_delay_moves_the_readings_along_the_track(baseline, edited):
    def late(rows):
        track = rows.columns[1:3]
        rows[track] = rows[track].shift(-1)  # a row is 4.83 s
        return rows[:-1]

    keys = '\n[sensors.drag]\ndelay = "4.83 s"'
    result = reconstruct(edited(late, {'"5e-5 m/s^2"': f'"5e-5 m/s^2"{keys}'}))
    assert result.ok and result.tables["residuals"]["residual_sigmas"].std() < 1.2
    assert not reconstruct(edited(late, {'# variability = "10 %"': "variability = 0"})).ok


def test_a_column_replaces_a_vehicle_value_and_keeps_its_relative_sigma(edited):
    mass = np.linspace(650, 600, 175)
    one = only_pass(edited(lambda rows: rows.assign(**{"mass [kg]": mass})))
    np.testing.assert_allclose(one.drag_factor, 3.2 * 2.6 / (2 * mass))
    np.testing.assert_allclose(one.constant_error, np.sqrt(0.0051))


def test_a_cylinder_gives_area_and_drag_at_each_angle(edited):
    angle = np.linspace(0, 90, 175)
    changes = {
        'area = "3.2 +/- 0.16 m^2"': "",
        'drag_coefficient = "2.6 +/- 0.13"': 'cylinder = {diameter = "1.4 m", length = "2 m"}',
    }
    one = only_pass(edited(lambda rows: rows.assign(**{"angle_of_attack [deg]": angle}), changes))
    coefficient = 2 * 650 * np.asarray(one.drag_factor)[[0, -1]] / [np.pi * 0.7**2, 2.8]
    assert 2.3 < coefficient[0] < 2.7 and 2.05 < coefficient[1] < 2.2


def scaled(column, factor=1.0, offset=0.0):
    return lambda rows: rows.assign(**{column: factor * rows[column] + offset})


@pytest.mark.parametrize(
    ("change", "replace", "message"),
    [
        (scaled(ACCELERATION, -1), None, "change its sign"),
        (scaled(ACCELERATION, 1e3), None, "50 sigmas below zero"),
        (lambda rows: rows, {"1.9e-6 +/- 1.9e-6": "1.9e-3 +/- 1e-3"}, "times this prior's density"),
        (lambda rows: rows, {"6.5 kg": "6.5 t"}, "no spacecraft's"),
        (scaled(ACCELERATION, 1e-3), None, "above the noise"),
        (scaled("altitude [m]", offset=6378e3), None, "is it a radius"),
        (scaled("altitude [m]", 1e-3), None, "in another unit"),
        (scaled("speed [m/s]", 1e-3), None, "no orbit"),
        (
            lambda rows: rows.assign(**{ACCELERATION: rows[ACCELERATION].clip(upper=1e-3)}),
            None,
            "saturated",
        ),
        (lambda rows: rows[:3], None, "a fit needs"),
        (lambda rows: rows.drop(columns=ACCELERATION), None, "needs a column acceleration"),
        (lambda rows: rows[:70], {"[readings]": "[readings]\nlegs = 'separate'"}, "one leg only"),
        (lambda rows: rows, {'mass = "650 +/- 6.5 kg"': ""}, "vehicle.mass"),
        (lambda rows: rows, {"28.96 g/mol": "28.96 kg/mol"}, "molar_mass"),
        (lambda rows: rows, {"# variability": "breakpoints = ['90 km']\n#"}, "must rise"),
        (lambda rows: rows, {"speed_noise": "density_noise = '1 kg/km^3'\n#"}, "does not apply"),
    ],
)
def test_nonsense_is_refused_with_its_cause(edited, change, replace, message):
    with pytest.raises(InputError, match=message):
        reconstruct(edited(change, replace))


def test_understated_noise_fails_the_verdict_and_tuning_finds_it(edited):
    case = edited(replace={"5e-5 m/s^2": "2e-5 m/s^2"})
    assert not reconstruct(case).ok
    tuning = tune_case(case, progress=False)
    assert tuning.result.ok
    assert 2.0 < float(tuning.settings["readings.noise_scale"]) < 3.0


def test_waves_that_the_case_omits_widen_the_error_bars(example, baseline, edited):
    def wavy(rows):
        factor = np.exp(0.3 * np.sin(rows["time [s]"] / 13))
        return rows.assign(**{ACCELERATION: factor * rows[ACCELERATION]})

    result = reconstruct(edited(wavy))
    assert "taken as waves" in " ".join(result.warnings) and result.summary["rejected"] <= 1
    assert np.abs(sigmas_off(result.table, example.parent)).max() < 2
    assert result.table.density_kg_m3_std[15] > 1.2 * baseline.table.density_kg_m3_std[15]
    assert not reconstruct(edited(wavy, {'# variability = "10 %"': "variability = 0"})).ok


def test_monte_carlo_of_the_example_is_honest(example):
    study = monte_carlo_case(example, runs=60, progress=False).study
    assert not len(study.failed) and 0.88 < study.overall["density"].coverage.value < 0.995


def test_maven_is_read_as_its_text_says_and_split_at_periapsis(real_data, tmp_path):
    label = real_data / MAVEN_LABEL
    (tmp_path / "case.toml").write_text(MAVEN_CASE.format(label=label).replace("every = 5", ""))
    legs, _ = read_passes(load_case(tmp_path / "case.toml"))
    text = np.loadtxt(label.with_suffix(".tab"))
    for name, column, unit in [("time", 0, 1), ("altitude", 5, 1e3), ("reading", 8, 1e-9)]:
        read = np.concatenate([getattr(leg, name) for leg in legs.values()])
        np.testing.assert_allclose(read, text[:, column] * unit, rtol=1e-12)
    assert legs["inbound"].time[-1] == -13

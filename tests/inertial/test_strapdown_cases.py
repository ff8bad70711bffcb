"""Strapdown cases from file to profile, against the simulator's truth."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from jaxrecon.cases import load_case, monte_carlo_case, reconstruct, tune_case, write_example
from jaxrecon.cases.entry._reading import read_case
from jaxrecon.io import InputError
from jaxrecon.physics.planets import MARS
from jaxrecon.systems.entry import integrate_rates
from tests.entry.sensors import further_sensors, range_rate
from tests.stored import assert_as_stored

SCORED = ["density_kg_m3", "pressure_pa", "temperature_k", "altitude_m", "speed_m_s", "alpha_deg"]
FORCES, RATES = [f"a{k} [m/s^2]" for k in "xyz"], [f"w{k} [rad/s]" for k in "xyz"]


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return write_example("lifting", tmp_path_factory.mktemp("lifting") / "case").parent


@pytest.fixture
def folder(example, tmp_path):
    return shutil.copytree(example, tmp_path / "case")


def edit(folder, *changes, add=""):
    text = (folder / "case.toml").read_text()
    for pattern, new in changes:
        text, count = re.subn(pattern, new, text, count=1, flags=re.MULTILINE)
        assert count, pattern
    (folder / "case.toml").write_text(text + add)
    return folder / "case.toml"


def read(case):
    return read_case(load_case(case))


def errors_and_sigmas(result, folder):
    table, truth = result.table.to_pandas(), pd.read_csv(folder / "truth.csv")
    errors = {
        name: table[name] - np.interp(table.index, truth.time_s, truth[name]) for name in SCORED
    }
    return pd.DataFrame(errors), pd.DataFrame({name: table[f"{name}_std"] for name in SCORED})


def test_every_further_sensor_joins_in_and_carries_the_profile_past_until(folder):
    truth = pd.read_csv(folder / "truth.csv")
    sensors = """
        [altimeter]
        file = "altimeter.csv"
        noise = "5 m"
        terrain = "-2500 +/- 20 m"
    """ + further_sensors(truth, folder, air_after=190)
    imu = pd.read_csv(folder / "imu.csv")
    imu[FORCES[0]] += 0.05
    imu.to_csv(folder / "imu.csv", index=False)
    # The true noise is stated, to save compiling its fit: Spirit's tests cover that.
    keys = 'until = "200 s"\nlearn_noise = false\nnoise = "0.006 m/s^2"\nrelative_noise = "0.2 %"'
    stated = ('^bias = "0 ', 'bias = "0.05 ')
    result = reconstruct(edit(folder, ('^noise = "0.005 m/s.*', keys), stated, add=sensors))
    errors, sigmas = errors_and_sigmas(result, folder)
    assert result.ok, result.verdict
    assert errors.temperature_k.abs().median() < 2
    assert ((errors / sigmas).abs().median() < 2.5).all()

    # Unaided, the altitude is good to 300 m, and the density to C_A's 3%.
    end = result.table.to_pandas().loc[214:].iloc[0]
    assert end.altitude_m_std < 25 and end.latitude_deg_std < 0.001
    assert end.density_kg_m3_std < 0.01 * end.density_kg_m3
    assert np.isnan(end.axial_coefficient)
    found = result.tables["sensor_errors"].set_index("error")
    assert found.estimate["accelerometer bias x"] == pytest.approx(0.05, abs=0.003)
    assert (
        found.prior_std["gyro bias z"] == pytest.approx(1) and found.unit["gyro bias z"] == "deg/h"
    )
    bias = found.loc["doppler bias"]
    assert abs(bias.estimate - 3) < 3 * bias["std"]
    # The first reading alone would give the bias as well as the entry state gives the range rate.
    entry_std = {"speed_m_s": 0.5, "flight_path_angle_deg": 0.02, "azimuth_deg": 0.02}
    entry_std |= {"latitude_deg": 0.01, "longitude_deg": 0.01}
    first = truth.iloc[:1]
    shifts = [range_rate(first.assign(**{k: first[k] + std})) for k, std in entry_std.items()]
    alone = np.sum((np.array(shifts) - range_rate(first).item()) ** 2) + 0.3**2
    assert 0.3 / np.sqrt(215) < bias["std"] < (1 / alone + 1 / 5**2) ** -0.5


def test_the_direct_method_takes_the_angle_of_attack_from_the_force_ratios(
    example, unoptimised_once
):
    result = reconstruct(example / "case.toml", method="direct")
    assert_as_stored(result, "lifting-direct")
    errors, sigmas = errors_and_sigmas(result, example)
    assert errors.temperature_k.abs().median() < 5
    assert ((errors / sigmas).abs().median() < 2.5).all()
    # The ratio goes as tan(alpha), so C_N's 5% and C_A's 3% make sin(alpha) cos(alpha) of that.
    expected = np.degrees(np.hypot(0.05, 0.03) * np.sin(np.radians(32)) / 2)
    assert sigmas.alpha_deg.loc[70:100].median() == pytest.approx(expected, rel=0.15)


NO_LATERAL_FORCE = (r"^\[normal_force\].*(\n.*){2}", "")


def test_tuning_gives_the_noise_of_one_sample(folder, unoptimised_once):
    tuning = tune_case(edit(folder, NO_LATERAL_FORCE), method="direct", progress=False)
    noise, percent = (
        float(tuning.settings[f"accelerometer.{key}"].split()[0])
        for key in ("noise", "relative_noise")
    )
    assert tuning.ok and (noise, percent) == pytest.approx((0.006, 0.2), rel=0.15)


def test_a_study_flies_a_rigid_capsule_like_the_cases(folder, unoptimised_once):
    case = edit(folder, NO_LATERAL_FORCE)
    trials = monte_carlo_case(case, runs=2, method="direct", progress=False)
    assert trials.ok and any("trimmed at 1" in note for note in trials.notes)
    for name in ("density", "altitude", "speed"):
        score = trials.study.overall[name]
        assert 0.03 < score.rmse.value / score.std < 2.7  # chi-square of two, at 99.8%


J2000 = """frame = "J2000"
pole_right_ascension = "-90 deg"
pole_declination = "0 deg"
prime_meridian = "90 deg"
"""


@pytest.mark.parametrize("form", ["inertial", "scalar-first", "inverse", "planet-fixed", "J2000"])
def test_recorded_quaternions_in_any_convention_agree_with_the_rates(folder, form):
    expected = read(folder / "case.toml").record
    imu = pd.read_csv(folder / "imu.csv")
    time, initial = imu["time [s]"].to_numpy(), load_case(folder / "case.toml").attitude.initial
    attitude = Rotation.from_quat(integrate_rates(time, imu[RATES].to_numpy(), np.array(initial)))
    spin = Rotation.from_rotvec(np.outer(-MARS.rotation_rate * time, [0, 0, 1]))
    # That pole is -y, the equator rises through +x, and the meridian lies a quarter turn on, at +z.
    sky = Rotation.from_matrix(np.transpose([[0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
    values, keys = {
        "inertial": (attitude.as_quat(), 'frame = "inertial"'),
        "scalar-first": (
            -attitude.as_quat(scalar_first=True),
            'frame = "inertial"\norder = "scalar first"',
        ),
        "inverse": (attitude.inv().as_quat(), 'frame = "inertial"\ninverse = true'),
        "planet-fixed": ((spin * attitude).as_quat(), 'frame = "planet-fixed"'),
        "J2000": ((sky * attitude).as_quat(), J2000),
    }[form]
    pd.DataFrame(values, imu["time [s]"], list("abcd")).to_csv(folder / "attitude.csv")
    recorded = f'{keys}\nfile = "attitude.csv"\nquaternion = ["a", "b", "c", "d"]'
    case = edit(folder, ("^rates.*", ""), ('^frame = "inertial"  #.*\ninitial.*', recorded))
    np.testing.assert_allclose(read(case).record.push, expected.push, atol=1e-6)


def test_a_slower_attitude_turns_steadily_between_its_samples_whatever_their_signs(folder):
    time, knots = np.arange(4301) / 20, np.arange(216.0)
    start = Rotation.from_quat(load_case(folder / "case.toml").attitude.initial)

    def with_attitude_at(time):
        rolled = (start * Rotation.from_rotvec(np.outer(time, [1.0, 0, 0]))).as_quat()
        rolled *= np.random.default_rng(0).choice([-1, 1], (time.size, 1))
        pd.DataFrame(rolled, pd.Index(time, name="time [s]"), list("abcd")).to_csv(folder / "q.csv")
        return read(folder / "case.toml").record.rotation

    edit(
        folder,
        ("^rates.*", ""),
        ("^initial.*", 'file = "q.csv"\nquaternion = ["a", "b", "c", "d"]'),
    )
    np.testing.assert_allclose(with_attitude_at(knots), with_attitude_at(time), atol=1e-12)


def test_a_wild_lateral_sample_is_left_out_and_listed(folder):
    imu = pd.read_csv(folder / "imu.csv")
    assert not read(folder / "case.toml").remarks.rejected
    imu.loc[2000, FORCES[1]] = 300.0
    imu.to_csv(folder / "imu.csv", index=False)
    given = read(folder / "case.toml")
    assert list(given.remarks.rejected["time_s"]) == [100.0]
    assert np.abs(given.record.force[:, 1]).max() < 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("^initial", 'order = "scalar-first"\ninitial'), "nose points .* attitude.order"),
        (("^initial = .*", "initial = [1, 1, 0, 0]"), "initial has length 1.414"),
        (("^rates.*", ""), "attitude.initial with gyro.rates"),
        (("^axes.*", ""), "needs accelerometer.axes"),
        (('"ay", "az"', '"ay", "ay"'), "three different columns"),
        (
            (r"^\[attitude\](\n.*){3}", ""),
            r"\[attitude\] table is needed to use accelerometer.axes",
        ),
        (('^frame = "inertial"  #', 'frame = "J2000"  #'), "takes pole_right_ascension"),
        (("^sign = -1", "sign = 1"), "set sign = -1"),
        (("^axial =", 'full_scale = "80 m/s^2"\naxial ='), "no usable sample for"),
        (
            (
                r"\Z",
                '[landing]\ntime = "400 s"\nradius = "3390 +/- 1 km"\n'
                'latitude = "0 +/- 1 deg"\nlongitude = "0 +/- 1 deg"',
            ),
            "landing: it reads from 400",
        ),
    ],
)
def test_a_mistaken_case_is_refused_by_name(folder, change, words):
    with pytest.raises(InputError, match=words):
        read(edit(folder, change))


@pytest.mark.parametrize(
    ("columns", "rows", "words"),
    [
        (RATES, slice(2000, 2010), r"gyro.rates: has a gap of 0.6 s after imu.csv, line 2001"),
        (RATES, slice(0, 100), "gyro.rates: runs from 5.05 to 215 s"),
        (FORCES, slice(0, 1000), "start 50.* s after entry, with the drag already"),
    ],
)
def test_what_the_unit_did_not_record_is_not_invented(folder, columns, rows, words):
    imu = pd.read_csv(folder / "imu.csv")
    imu.loc[rows, columns] = np.nan
    imu.to_csv(folder / "imu.csv", index=False)
    with pytest.raises(InputError, match=words):
        read(folder / "case.toml")

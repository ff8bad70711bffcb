import numpy as np
import pytest

from experiments import spirit, spirit_imu
from jaxrecon import diagnose
from jaxrecon.cases import load_case
from jaxrecon.cases.entry._reading import read_case
from jaxrecon.systems.entry import Profile, bayesian, direct, strapdown_bayesian


@pytest.fixture(scope="module")
def case(real_data):
    return load_case(real_data.parent / spirit.CASE)


def table_of(case, method):
    entry, record, *_ = read_case(case)
    profile = method(entry, record).profile
    assert profile.ok
    return profile.series.table(record.sampled)


@pytest.mark.parametrize("method", [bayesian, direct])
def test_matches_the_archive(case, real_data, method):
    table = table_of(case, method)
    worst = spirit.differences(table, spirit.archive(real_data))
    assert worst["density [%]"] < 2.5
    assert worst["temperature [K]"] < 3
    assert worst["radius [m]"] < 500
    first_20_s = table["time_s"] <= table["time_s"][0] + 20  # where the archive reports noise
    assert np.isnan(table["density_kg_m3"][first_20_s]).all()


def test_the_shape_alone_is_enough(case, real_data):
    table = table_of(spirit.with_sphere_cone(case), bayesian)
    worst = spirit.differences(table, spirit.archive(real_data))
    assert worst["above Mach 8 [%]"] < 5
    assert worst["density [sigma]"] < 2


def test_the_wobble_is_learned_and_leaves_the_innovations_white(case):
    found = bayesian(*read_case(case)[:2])
    assert diagnose(found.estimate).channels["accelerometer"].whiteness_p > 0.01
    assert 0.001 < found.fit.values["unsteadiness"] < 0.01


def test_three_axes_match_the_archive_and_leave_an_unmeasured_attitude_alone(real_data, tmp_path):
    case = load_case(spirit_imu.write_case(real_data, tmp_path, uncertainty=0.25))
    given, archive = read_case(case), spirit_imu.read_archive(real_data)
    found = strapdown_bayesian(given.entry, given.unit, given.record)

    def differences(mean):
        table = (
            Profile(found.profile.time, mean, {}, True)
            .series.table()
            .interp(time_s=archive.index.to_numpy())
        )
        return spirit_imu.largest_differences(table.to_pandas(), archive)

    smoothed, dead_reckoned = differences(found.profile.mean), differences(found.problem.first)
    assert max(smoothed["density [its sigmas]"], dead_reckoned["density [its sigmas]"]) < 2
    assert dead_reckoned["radius [m]"] < 1000
    assert smoothed["temperature [K]"] < found.profile.std["temperature"][-1]
    # An estimate moves by about the root of the variance that it removes: here, very little.
    tilt, std = (
        part["tilt"][-1] / np.radians(0.25) for part in (found.estimate.mean, found.estimate.std)
    )
    assert np.linalg.norm(tilt) < 2 * np.sqrt(np.sum(1 - std**2)) < 1

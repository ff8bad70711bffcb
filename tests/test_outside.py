"""What another package can add, with nothing patched. Its kind of case is run in `tests/cases`."""

import importlib
import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jaxrecon as rc
from jaxrecon.cases.entry._reading import read_case
from tests.installed import outsider_installed

pytestmark = pytest.mark.usefixtures("unoptimised")

TWIST = np.array([1.0, 0.1, 0.9])


@pytest.fixture
def parts(tmp_path):
    with outsider_installed(tmp_path):
        yield importlib.import_module("outsider.parts")


def test_a_pose_on_se2_under_a_rule_of_its_own_follows_the_groups_algebra(parts):
    def drive(x, at):
        return {"pose": parts.Pose.plus(x["pose"], jnp.asarray(TWIST))}

    fix = rc.Sensor(lambda x, at: x["pose"][:2, 2], noise=rc.Noise(std=0.2))
    prior = rc.Gaussian({"pose": parts.Pose(np.eye(3))}, std={"pose": np.array([0.3, 0.2, 0.1])})
    model = rc.Model(prior, rc.Discrete(drive), {"fix": fix})
    ahead, left, turn = TWIST
    end = linalg.expm(8 * np.array([[0, -turn, ahead], [turn, 0, left], [0, 0, 0]]))
    readings = np.full((9, 2), np.nan)
    readings[8, 0] = end[0, 2] + 5
    found = rc.filter(
        model, rc.Data(np.arange(9.0), {"fix": readings}), outliers={"fix": parts.Cauchy()}
    )

    def predicted(steps):
        adjoint = linalg.expm(-steps * np.array([[0, -turn, left], [turn, 0, -ahead], [0, 0, 0]]))
        return adjoint @ np.diag([0.09, 0.04, 0.01]) @ adjoint.T

    np.testing.assert_allclose(found.cov[7], predicted(7), atol=1e-12)
    slope = np.append(end[0, :2], 0)
    variance = slope @ predicted(8) @ slope + 0.04
    weight = 1 / (1 + 25 / variance)
    x, y, angle = predicted(8) @ slope * weight * 5 / variance
    expected = end @ linalg.expm(np.array([[0, -angle, x], [angle, 0, y], [0, 0, 0]]))
    assert found.innovations["fix"].weight[8, 0] == pytest.approx(weight)
    np.testing.assert_allclose(found.mean["pose"][8], expected, atol=1e-10)


def test_an_entry_case_takes_the_sensor_only_once_it_is_installed(tmp_path):
    case = rc.write_example("entry", tmp_path / "case")
    time = pd.read_csv(case.parent / "truth.csv")["time_s"][50:60]
    rows = pd.DataFrame({"time [s]": time, "sounder [kPa]": 2.0})
    rows.to_csv(case.parent / "sounder.csv", index=False)
    table = '[sounder]\nfile = "sounder.csv"\nnoise = "0.1 hPa"\ngain = "50 %"\n'
    case.write_text(f'{case.read_text()}\n{table}[sensors.sounder]\nbias = "3 +/- 2 Pa"\n')
    with pytest.raises(rc.InputError, match="sounder: is not a known key"):
        rc.load_case(case)
    with outsider_installed(tmp_path):
        aid = read_case(rc.load_case(case)).aids["sounder"]
    np.testing.assert_allclose([aid.noise, aid.bias, aid.bias_std], [10, 3, 2])
    np.testing.assert_allclose(aid.readings, np.full(10, 2000))
    assert aid.instrument(None, {"dynamic_pressure": 8.0}) == 4


def test_an_installed_kind_is_offered_after_the_built_in_ones(tmp_path):
    (tmp_path / "case.toml").write_text('kind = "pond"')
    with outsider_installed(tmp_path), pytest.raises(rc.InputError, match="orbit, level"):
        rc.load_case(tmp_path)


@pytest.mark.parametrize(
    ("line", "private"),
    [
        ("from jaxrecon.io._units import conversion", True),
        ("from jaxrecon.systems.airdata import _lander", True),
        ("from .._kinds import KINDS", True),
        ("import jaxrecon.kernels", True),
        ("from jaxrecon.cases.orbit._schema import UNITS", False),
        ("from ._schema import UNITS", False),
        ("from jaxrecon.io.schema import Case", False),
    ],
)
def test_the_lint_tells_another_packages_private_module(line, private):
    check = runpy.run_path(str(Path(__file__).parent.parent / ".ci" / "check_imports.py"))
    assert bool(list(check["private_imports"](line, "jaxrecon.cases.orbit"))) == private

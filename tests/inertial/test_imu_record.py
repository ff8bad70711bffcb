"""Attitude integration, the reduction of samples to rows, and the further sensors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import j1

from jaxrecon import At
from jaxrecon.physics.aerodynamics import CoefficientTable
from jaxrecon.physics.frames import EntryState
from jaxrecon.physics.planets import EARTH, Planet
from jaxrecon.systems.entry import (
    Aid,
    Altimeter,
    Barometer,
    Entry,
    ModelC,
    Strapdown,
    Thermometer,
    Vehicle,
    integrate_rates,
    make_imu_record,
)
from jaxrecon.systems.entry._strapdown import Inertial

TIME = np.arange(10_000) / 500
STILL = Planet("still", 4e13, 3.4e6, 3.4e6, 0.0, 0.0, EARTH.gas)
STATE = EntryState(3.5e6, 0.0, 0.0, 5e3, -0.2, 1.0)
VEHICLE = Vehicle(1e3, 3.0, CoefficientTable((), (), 1.6))
ENTRY = Entry(STILL, VEHICLE, 0.0, STATE, STATE, "relative")
LEVEL = np.tile([0.0, 0.0, 0.0, 1.0], (TIME.size, 1))


def about_z(angle):
    return Rotation.from_rotvec(np.outer(angle, [0, 0, 1]))


def reduce(force, attitude, time=TIME, lever_arm=(0, 0, 0), **options):
    unit = Strapdown(attitude_std=0.0, lever_arm=lever_arm)
    return jax.device_get(make_imu_record(ENTRY, unit, time, force, attitude, 0.01, **options))


def test_rates_integrate_to_a_coning_motion():
    spin, cone = 3.0, Rotation.from_rotvec([0.3, 0, 0])
    true = about_z(spin * TIME) * cone * about_z(-spin * TIME)
    rate = spin * (true.inv().apply([0, 0, 1]) - [0, 0, 1])
    found = Rotation.from_quat(integrate_rates(TIME, rate, true[0].as_quat()))
    # Linear rates cut the corners of the cone: half of the error that remains without the
    # coning term.
    expected = spin * np.sin(0.3) ** 2 * (spin / 500) ** 2 / 12 * TIME[-1]
    assert (found * true.inv()).magnitude().max() < 1.2 * expected


def test_averaging_keeps_the_velocity_that_sculling_builds_up():
    phase = 2 * np.pi * 50 * TIME  # one cycle in each row of ten samples
    force = np.outer(5 * np.sin(phase), [1, 0, 0])
    record = reduce(force, about_z(0.1 * np.sin(phase)).as_quat())
    assert record.axial.averaged == 10
    assert record.axial.noise == pytest.approx(0.01 / np.sqrt(10))
    np.testing.assert_allclose(record.force, 0, atol=1e-9)
    np.testing.assert_allclose(record.push[1:] - [0, 5 * j1(0.1), 0], 0, atol=1e-9)


def test_the_lever_arm_is_taken_out():
    rate, growth, arm = 0.5 + 0.05 * TIME, 0.05, 0.8
    force = np.c_[-9.0 - rate**2 * arm, np.full(TIME.size, growth * arm), 0 * TIME]
    attitude = about_z(0.5 * TIME + 0.025 * TIME**2).as_quat()
    record = reduce(force, attitude, lever_arm=(arm, 0, 0))
    # A second difference errs by step^2 / 12 of the fourth derivative, nearly all rate^4 * arm.
    truncation = 1.1 * rate[-1] ** 4 * arm / 500**2 / 12
    np.testing.assert_allclose(record.force[2:-1] - [-9, 0, 0], 0, atol=truncation)
    # The first and last samples take their neighbours' correction, so they miss one step of
    # the radial jerk, 3 * rate * growth * arm. Each is a tenth of a row.
    at_the_ends = 1.1 * 3 * rate[-1] * growth * arm / 500 / 10
    np.testing.assert_allclose(record.axial.deceleration[1:], 9, atol=truncation + at_the_ends)
    np.testing.assert_allclose(record.rate[1:, 2], 0.5 + 0.05 * record.time[1:], atol=1e-4)


def test_the_vehicle_coasts_until_the_samples_start_and_measures_no_air_after_until():
    record = reduce(-np.ones((TIME.size, 3)), LEVEL, time=TIME + 5, until=20.0)
    time = np.asarray(record.time)
    assert time[0] == 0 and np.diff(time).max() < 0.05
    np.testing.assert_allclose(record.push[:, 0], -1.0 * (time > 5))
    np.testing.assert_array_equal(np.isnan(record.axial.deceleration), (time < 5) | (time > 20))


def test_a_long_gap_is_refused():
    force = np.where((TIME > 5) & (TIME < 8), np.nan, 1.0)[:, None] * np.ones(3)
    with pytest.raises(ValueError, match=r"no samples for 3 s after 5\.000 s"):
        reduce(force, LEVEL)


@pytest.mark.parametrize("nose", ["+x", "-x", "+y", "-y", "+z", "-z"])
def test_any_axis_can_be_the_nose(nose):
    axes = np.asarray(Strapdown(attitude_std=0.0, nose=nose).axes)
    assert axes[0, "xyz".index(nose[1])] == int(nose[0] + "1")
    assert np.linalg.det(axes) == pytest.approx(1)


def test_stagnation_readings_match_the_tables_for_air_at_mach_2():
    row = {"mach": 2.0, "pressure": 1.0, "dynamic_pressure": 2.8, "temperature": 1.0}
    assert Barometer(stagnation=True)(EARTH, row) == pytest.approx(5.640, abs=1e-3)
    assert Thermometer(recovery=1.0)(EARTH, row) == pytest.approx(1.8)


def test_readings_are_gathered_on_their_nearest_rows():
    time, readings = [-1.0, 0.9, 1.0, 1.3, 3.2, 9.0], [7.0, 1.0, np.nan, 2.0, 4.0, 7.0]
    aid = Aid(Altimeter(), np.array(time), np.array(readings), 1.0)
    means, inputs = jax.jit(Aid.on_rows)(aid, np.arange(4.0))
    np.testing.assert_allclose(means, [np.nan, 1.5, np.nan, 4.0])
    np.testing.assert_allclose(inputs["delay"], [0, 0.1, 0, 0.2])
    np.testing.assert_array_equal(inputs["count"], [1, 2, 1, 1])


def test_an_error_of_scale_acts_on_the_true_force_and_not_on_its_noise():
    unit = Strapdown(attitude_std=0.0, errors={"accelerometer_scale": 0.01})
    motion = Inertial(unit, reduce(np.ones((TIME.size, 3)), LEVEL))
    x = ModelC().state(1e-3, 40.0, 0.0) | {"tilt": np.zeros(3)}
    x |= {"position": np.array([0, 3.45e6, 0]), "velocity": np.array([2e3, 0, 0])}
    errors = {"accelerometer_scale": np.full(3, 0.02), "aerodynamics": 0.0, "unsteady_drag": 0.0}
    inputs = {"above_top": 0.0, "rotation": np.eye(3), "noise": np.zeros(3)}

    def expected_reading(force):
        at = At(0.0, 0.1, inputs | {"force": force}, processes=errors)
        return motion.accelerometer(ENTRY, x, at)

    drag = 1e-3 * 2e3**2 / 2 * 1.6 * np.pi / 4 * 3.0**2 / 1e3
    noisy = jnp.array([[-drag - 5, 0, 0], [-drag + 5, 0, 0]])
    np.testing.assert_allclose(jax.jit(jax.vmap(expected_reading))(noisy), 1.02 * drag)

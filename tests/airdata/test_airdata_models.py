"""The pressure model, the database, the loads and the navigation, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.spatial.transform import Rotation

from jaxrecon.model import Data
from jaxrecon.physics.aero_database import AERO_PARAMETERS
from jaxrecon.physics.planets import Curve
from jaxrecon.physics.tables import GriddedTable
from jaxrecon.systems.airdata import (
    AeroDatabase,
    Firings,
    ImuRecord,
    Navigation,
    NewtonianPressures,
    Ports,
    PressureTable,
    PriorAtmosphere,
    Vehicle,
    aerodynamic_loads,
)
from jaxrecon.systems.airdata._faults import _frozen_since
from jaxrecon.systems.airdata._navigation import to_body

pytestmark = pytest.mark.usefixtures("unoptimised")

MACH, ALPHA = np.array([1.5, 3.0, 6.0, 12.0, 30.0]), np.radians(np.arange(0.0, 31.0, 3.0))
PITOT_AT_MACH_2 = 5.640  # over static pressure, for air (NACA Report 1135, Table II)
call = jax.jit(lambda function, *arguments: function(*arguments))


def direction(alpha, beta):
    alpha, beta = np.radians([alpha, beta])
    return np.array([np.cos(alpha) * np.cos(beta), np.sin(beta), np.sin(alpha) * np.cos(beta)])


@pytest.fixture(scope="module")
def database():
    each = np.ones((MACH.size, 1))
    tables = 1.6 * np.cos(ALPHA) ** 2, 0.2 * np.sin(ALPHA), -0.1 * np.sin(ALPHA)
    return AeroDatabase(MACH, ALPHA, *(each * table for table in tables))


def test_spline_is_scipys_along_each_axis_and_constant_beyond():
    rng = np.random.default_rng(0)
    x, y = np.sort(rng.uniform(0, 5, 7)), np.array([-1.0, 0.5, 2.0])
    values = rng.normal(size=(7, 3, 2))
    spline = GriddedTable([x[::-1], y], values[::-1], degree=3)
    for point in [(x[0], 0.1), (2.2, -0.7), (x[3], 2.0), (4.0, 1.0), (9.0, -4.0)]:
        inside = np.clip(point, [x[0], y[0]], [x[-1], y[-1]])
        expected = CubicSpline(y, CubicSpline(x, values)(inside[0]))(inside[1])
        np.testing.assert_allclose(call(spline, *point), expected, atol=1e-11)


def test_newtonian_port_reads_pitot_pressure_when_it_faces_the_flow():
    # Down (+z), right, up; the fourth is in shadow.
    ports = NewtonianPressures(np.radians([20.0, 20.0, 20.0, 80.0]), np.radians([0, 90, 180, 180]))
    peak = (PITOT_AT_MACH_2 - 1) / (0.7 * 2**2)
    expected = peak * np.array([1, np.cos(np.radians(20)) ** 4, np.cos(np.radians(40)) ** 2, 0])
    np.testing.assert_allclose(call(ports, direction(20, 0), 2.0, 1.4), expected, rtol=2e-4)
    assert call(ports, direction(0, 20), 2.0, 1.4)[1] == pytest.approx(peak, rel=2e-4)


def test_pressure_table_keeps_its_axes_apart():
    alpha, beta = np.linspace(-0.5, 0.1, 5), np.linspace(-0.2, 0.2, 4)
    m, a, b = np.meshgrid(MACH, alpha, beta, indexing="ij")
    table = PressureTable(MACH, alpha, beta, np.stack([1 / m**2, a**3, a * b], axis=-1))
    a, b = np.radians([-13.0, 4.0])
    np.testing.assert_allclose(call(table, direction(-13, 4), 2.0, 1.3), [0.25, a**3, a * b])


def test_database_turns_with_the_flow_and_moves_the_moment(database):
    u, v, w = flow = direction(-14, 6)
    centre = np.array([-0.3, 0.01, -0.02])
    force = -np.array([1.6 * u**2, 0.2 * v, 0.2 * w])
    moment = -0.1 * np.array([0, w, -v]) - np.cross(centre, force)
    np.testing.assert_allclose(call(database, flow, 4.0, centre), [*force, *moment], atol=1e-6)


def test_database_has_the_right_slopes_in_head_on_flight(database):
    slopes = jax.jit(jax.jacfwd(lambda flow: database(flow, 4.0, jnp.zeros(3))))(direction(0, 0))
    expected = np.zeros((6, 3))
    expected[1, 1], expected[2, 2], expected[4, 2], expected[5, 1] = -0.2, -0.2, -0.1, 0.1
    np.testing.assert_allclose(slopes, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "mach", "channel", "adder", "multiplier"),
    [  # Karlgaard's Table 1, with the signs of his equation 3
        ("hypersonic_axial_multiplier", 20.0, 0, 0.0, 0.03),
        ("hypersonic_axial_multiplier", 7.5, 0, 0.0, 0.015),
        ("hypersonic_axial_multiplier", 3.0, 0, 0.0, 0.0),
        ("supersonic_axial_multiplier", 3.0, 0, 0.0, 0.10),
        ("supersonic_side_adder", 3.0, 1, 0.01, 0.0),
        ("hypersonic_normal_adder", 20.0, 2, -0.01, 0.0),
        ("supersonic_normal_multiplier", 3.0, 2, 0.0, 0.10),
        ("hypersonic_pitch_adder", 20.0, 4, 0.006, 0.0),
        ("supersonic_pitch_adder", 3.0, 4, 0.005, 0.0),
        ("hypersonic_pitch_multiplier", 20.0, 4, 0.0, 0.20),
        ("hypersonic_yaw_adder", 20.0, 5, 0.003, 0.0),
        ("supersonic_yaw_adder", 3.0, 5, 0.005, 0.0),
    ],
)
def test_a_parameter_of_one_is_table_1s_three_sigma(
    database, name, mach, channel, adder, multiplier
):
    def at(parameters):
        return np.array(
            call(database, direction(-14, 6), mach, np.zeros(3), parameters, np.zeros(6))
        )

    expected = at(np.zeros(20))
    expected[channel] = (expected[channel] + adder) * (1 + multiplier)
    np.testing.assert_allclose(at(np.eye(20)[AERO_PARAMETERS.index(name)]), expected, atol=1e-14)


def test_newtonian_database_matches_a_sum_over_panels():
    half_angle, nose = np.radians(60.0), 0.7  # lengths in base radii
    flow = direction(17, -9)
    turn = np.linspace(0, np.pi / 2 - half_angle, 400)
    radius = np.concatenate([nose * np.sin(turn), np.linspace(nose * np.sin(turn[-1]), 1, 400)[1:]])
    depth = nose * (1 - np.cos(turn))
    depth = np.concatenate([depth, depth[-1] + (radius[400:] - radius[399]) / np.tan(half_angle)])
    clock = np.linspace(0, 2 * np.pi, 36, endpoint=False)[:, None]

    def around(along, out):
        return np.stack(np.broadcast_arrays(along, out * np.sin(clock), out * np.cos(clock)), -1)

    middle = (radius[1:] + radius[:-1]) / 2
    place = around(-(depth[1:] + depth[:-1]) / 2, middle)
    area = around(np.diff(radius), np.diff(depth)) * (middle * 2 * np.pi / 36)[:, None]
    incidence = area @ flow / np.linalg.norm(area, axis=-1)
    force = -(PITOT_AT_MACH_2 - 1) / 2.8 * incidence[..., None] ** 2 * area / np.pi
    base = 1 / np.hypot(2**2, 1.5**2)  # 1/M^2, levelling off towards Mach 1
    expected = [*force.sum((0, 1)) - [base, 0, 0], *np.cross(place, force).sum((0, 1)) / 2]
    found = call(AeroDatabase.newtonian(half_angle, nose, 1.4), flow, 2.0, np.zeros(3))
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mach": MACH[::-1]}, "mach must be two or more rising"),
        ({"axial": np.ones((2, 2))}, "axial must have the grid's shape"),
        ({"pitch": np.ones((5, 11))}, "must be zero at alpha = 0"),
        ({"normal": np.full((5, 11), np.nan)}, "normal has 55 missing"),
        ({"uncertainty": {"drag": 0.1}}, "unknown error terms"),
    ],
)
def test_database_names_what_is_wrong(change, message):
    zero = np.zeros((5, 11))
    sound = {"mach": MACH, "alpha": ALPHA, "axial": zero + 1, "normal": zero, "pitch": zero}
    with pytest.raises(ValueError, match=message):
        AeroDatabase(**sound | change)


class TestLoads:
    inertia = np.array([[500.0, 5.0, 20.0], [5.0, 400.0, 0.0], [20.0, 0.0, 350.0]])
    arm, spin_up = np.array([-0.6, 0.5, 0.3]), np.array([0.02, -0.03, 0.01])
    ticks, time = np.arange(20_000) / 200, 1 + np.arange(780) / 8
    push, twist = np.array([80.0, 0.0, -10.0]), np.array([0.0, 300.0, 50.0])

    def loads(self, database, acceleration, rate, firings):
        vehicle = Vehicle(100.0, self.inertia, 1.0, 1.0, np.zeros(3), database)
        imu = ImuRecord(self.ticks, acceleration, rate, 0.01, 1e-4, self.arm)
        return aerodynamic_loads(vehicle, imu, self.time, firings)

    def firings(self, *times):
        on = np.array([[1.0], [0.0]])
        return Firings(np.array(times), on * self.push, on * self.twist)

    def test_lever_arm_spin_and_jets_are_removed(self, database):
        rate = np.array([0.3, 0.1, -0.2]) + self.ticks[:, None] * self.spin_up
        swing = np.cross(self.spin_up, self.arm) + np.cross(rate, np.cross(rate, self.arm))
        centre = np.array([-50.0, 1.0, 2.0])
        loads = self.loads(database, centre + swing, rate, self.firings(10.0, 20.0))

        rate = np.array([0.3, 0.1, -0.2]) + self.time[:, None] * self.spin_up
        moment = self.inertia @ self.spin_up + np.cross(rate, rate @ self.inertia)
        firing = (np.sign(self.time - 10) - np.sign(self.time - 20))[:, None] / 2
        expected = np.hstack([100 * centre - firing * self.push, moment - firing * self.twist])
        np.testing.assert_allclose(loads.value, expected, atol=1e-3)
        assert loads.std[100, 4] == pytest.approx(0.05 * 300, rel=1e-3)

    def test_a_pulse_shorter_than_a_step_cancels(self, database):
        rate = np.clip(self.ticks - 5.01, 0, 0.03)[:, None] * np.linalg.solve(
            self.inertia, self.twist
        )
        loads = self.loads(database, 0 * rate, rate, self.firings(5.01, 5.04))
        assert np.abs(loads.value[:, 3:]).max() < 0.01 * 300

    def test_noise_is_white_and_of_the_stated_size(self, database):
        noise = np.random.default_rng(1).normal(size=(2, self.ticks.size, 3))
        loads = self.loads(database, 0.01 * noise[0], 1e-4 * noise[1], self.firings(200.0, 201.0))
        scaled = np.asarray(loads.value / loads.std)
        np.testing.assert_allclose(scaled.std(axis=0), 1, atol=0.12)
        assert abs(np.mean(scaled[1:] * scaled[:-1])) < 0.05

    def test_a_missing_sample_voids_its_window_alone(self, database):
        rate = np.zeros((self.ticks.size, 3))
        rate[1000] = np.nan
        loads = self.loads(database, 0 * rate, rate, self.firings(200.0, 201.0))
        assert self.time[np.isnan(loads.value).any(axis=1)].tolist() == [5.0]


def test_euler_angles_are_yaw_then_pitch_then_roll():
    angles, local = np.array([0.7, -0.4, 2.1]), np.array([3.0, -1.0, 2.0])
    expected = Rotation.from_euler("ZYX", angles[::-1]).inv().apply(local)
    np.testing.assert_allclose(jax.jit(to_body)(angles, local), expected)


def test_navigation_factor_survives_singular_and_mixed_units():
    causes = np.random.default_rng(2).normal(size=(1, 9, 3))
    causes *= np.array([1e3, 1, 1, 1, 1, 0, 1e-5, 1e-5, 1e-5])[:, None]
    cov, felt = causes @ causes.mT, [0, 3, 4, 5, 6, 7, 8]
    factor = jax.jit(Navigation.error_factor)(Navigation(np.zeros((1, 9)), cov))[0]
    np.testing.assert_allclose(factor @ factor.T, cov[0][np.ix_(felt, felt)], rtol=1e-9)


def test_prior_pressure_sigma_adds_up_the_temperature_error():
    altitude = np.linspace(60e3, 0, 601)
    levels = altitude[::-1]
    air = np.exp(-levels / 10e3)
    prior = PriorAtmosphere(
        levels, air, air, np.zeros((601, 3)), 0.04, 0.02, correlation_height=8e3
    )
    correlation = np.exp(-np.abs(altitude[:-1, None] - altitude[:-1]) / 8e3)
    expected = np.sqrt(0.02**2 + (0.04 * 100 / 10e3) ** 2 * correlation.sum())
    std = jax.jit(PriorAtmosphere.profile_std)(prior, altitude)
    np.testing.assert_allclose(std[[0, -1], 1], [expected, 0.02], rtol=1e-3)


def test_saturated_readings_and_spikes_are_dropped_but_peaks_and_steps_are_not():
    time = np.arange(200.0)
    pulse = 9000 * np.exp(-(((time - 100) / 30) ** 2))
    readings = np.column_stack([pulse, np.minimum(pulse, 7000), 500.0 * (time > 50)])
    readings[70, 0] += 900
    layout = NewtonianPressures(np.zeros(3), np.zeros(3))
    ports = Ports("abc", layout, noise=1.0, full_scale=np.array([35e3, 7e3, 7e3]))
    expected = np.column_stack([time == 70, pulse > 6965, time < 0])
    np.testing.assert_array_equal(np.isnan(jax.jit(Ports.usable)(ports, readings)), expected)


def test_ports_must_agree_on_their_number():
    with pytest.raises(ValueError, match="2 ports are named"):
        Ports("ab", NewtonianPressures(np.zeros(3), np.zeros(3)), noise=1.0)
    with pytest.raises(ValueError, match="noise must be one number, or one for each of 3"):
        Ports("abc", NewtonianPressures(np.zeros(3), np.zeros(3)), noise=np.ones(2))


def test_a_frozen_port_is_told_from_a_coarsely_rounded_one():
    time = np.arange(100.0)
    readings = np.tile(50 * np.exp(time / 25), (4, 1)).T
    readings[:, 1] = 15 * np.round(readings[:, 1] / 15)
    readings[60:, 2] = readings[60, 2]
    readings[80:, 3] = np.nan
    ports = Ports("abcd", NewtonianPressures(np.zeros(4), np.zeros(4)), np.array([1.0, 5, 1, 1]))
    since = jax.jit(_frozen_since)(Data(time, {"pressures": readings}), ports)
    np.testing.assert_array_equal(since, [np.nan, np.nan, 60, np.nan])


def test_the_derivative_by_mach_is_that_of_the_values_unless_the_blend_is_held(database):
    def coefficients(mach, **held):
        errors = np.linspace(-1, 1, 20), np.ones(6)
        return database(direction(-14, 6), mach, np.zeros(3), *errors, **held)

    slope = (coefficients(7.5 + 1e-5) - coefficients(7.5 - 1e-5)) / 2e-5
    assert abs(slope[0]) > 0.01
    np.testing.assert_allclose(jax.jacfwd(coefficients)(7.5), slope, atol=1e-9)
    np.testing.assert_allclose(jax.jacfwd(coefficients)(7.5, blend_mach=7.5), 0, atol=1e-12)


@pytest.mark.parametrize("size", [2, 9, 200])
def test_a_linear_table_is_scipys_and_constant_beyond(size):
    rng = np.random.default_rng(size)
    grids, values = [np.sort(rng.normal(size=n)) for n in (size, 3)], rng.normal(size=(size, 3, 2))
    points = np.vstack([2 * rng.normal(size=(40, 2)), [grid[1] for grid in grids]])
    inside = np.clip(points, *np.transpose([grid[[0, -1]] for grid in grids]))
    found = jax.jit(jax.vmap(GriddedTable(grids, values).__call__))(*points.T)
    np.testing.assert_allclose(found, RegularGridInterpolator(grids, values)(inside), atol=1e-12)


def test_a_curve_may_have_one_point_or_a_step():
    at = np.array([-1.0, 0.5, 1.5, 3.0])
    np.testing.assert_array_equal(Curve(np.zeros(1), np.array([7]))(at), 7)
    stepped = Curve(np.array([0, 1, 1, 2, 2]), np.array([0, 2, 5, 5, 9]))
    np.testing.assert_array_equal(stepped(at), [0, 1, 5, 9])

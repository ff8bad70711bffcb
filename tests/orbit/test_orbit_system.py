from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxrecon.components import GaussMarkov
from jaxrecon.model import At, Free
from jaxrecon.physics.earth import geodetic_to_fixed, third_body_state
from jaxrecon.physics.gravity import egm2008
from jaxrecon.studies import run_trials
from jaxrecon.systems import orbit
from jaxrecon.systems.orbit import jazwinski_gravity
from jaxrecon.systems.orbit._dynamics import Walks, symmetry_matrix

pytestmark = pytest.mark.usefixtures("unoptimised")

GM = 3.986032e14
ROWS = {
    "time": np.array([10.0, 0.0, 10.0, 10.0, 20.0, 60.0]),
    "station": np.array([7, 2, 2, 7, 9, 9]),
}
NAN = np.nan


def small_problem(**changes):
    readings = {"range": [1, 2, 3, NAN, 5, 6], "elevation": [NAN, NAN, NAN, 0.4, NAN, NAN]}
    given = {
        "initial": np.array([7e6, 0, 0, 0, 7.55e3, 0]),
        "initial_cov": np.eye(6),
        "stations": geodetic_to_fixed(0.0, np.linspace(0, 1, 10)),
        "tracking": orbit.Tracking(**ROWS, readings={k: np.array(v) for k, v in readings.items()}),
        "noise": {"range": 1.0, "elevation": 1.0},
    }
    return orbit.OrbitProblem(**given | changes)


def test_stations_share_slots_and_gaps_are_crossed_at_the_cadence():
    data = orbit.orbit_data(small_problem())
    np.testing.assert_allclose(data.time, np.arange(0, 61, 10))
    ranges = [[2, NAN], [3, 1], [5, NAN], *[[NAN, NAN]] * 3, [6, NAN]]
    np.testing.assert_array_equal(data.readings["range"], ranges)
    assert np.asarray(data.inputs.station)[1].tolist() == [2, 7]
    np.testing.assert_array_equal(np.asarray(data.readings["elevation"])[1], [NAN, 0.4])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"start": 5.0}, "before start"),
        ({"noise": {"range": 1.0}}, "sigma for elevation"),
        ({"stations": np.ones((3, 3))}, "index the 3 stations"),
        ({"light_time": True}, "light_time must be one of"),
        ({"third_bodies": ("sun",)}, "need an epoch"),
        ({"initial_cov": np.ones(6)}, r"shape \(6, 6\), not \(6,\)"),
        ({"tracking": orbit.Tracking(**ROWS, readings={"range": np.arange(6.0)})}, "two different"),
    ],
)
def test_a_faulty_problem_is_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        orbit.orbit_data(small_problem(**changes))


def test_the_orbital_axes_are_radial_along_the_track_and_across_it():
    position, velocity = np.array([0, 7e6, 0.0]), np.array([0, 300.0, 7e3])
    columns = np.transpose(symmetry_matrix("orbital", position, velocity))
    np.testing.assert_allclose(columns, [[0, 1, 0], [0, 0, 1], [1, 0, 0]], atol=1e-15)


def test_the_velocity_walks_by_its_own_size_along_the_track():
    walks = Walks(3.0, 0.5, 0.0, 0.0, perigee=7e6, fading=4, symmetry="identity")
    x = {"position": np.array([7e6, 0, 0]), "velocity": np.array([0, 0, 7e3])}
    (factor,) = jax.jit(walks.__call__)(x, At(0.0, 2.0, None)).values()
    expected = np.kron([[8 / 3, 2], [2, 2]], np.diag([9, 9, 0.25]))
    np.testing.assert_allclose((factor @ factor.T)[:6, :6], expected, atol=1e-12)


def free_marks(model):
    leaves = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Free))
    return [leaf for leaf in leaves if isinstance(leaf, Free)]


def test_tuning_starts_from_walks_that_keep_the_orbit_across_a_long_gap():
    gap = 30_000.0
    ends = orbit.Tracking(np.array([0.0, 30.0, gap]), np.zeros(3, int), {"range": np.ones(3)})
    model, _ = orbit.orbit_model(small_problem(tracking=ends, acceleration_std=1e-4))
    starts = {mark.name: float(mark.value) for mark in free_marks(model)}
    assert starts["acceleration_rate_walk"] * np.sqrt(gap**3 / 3) < 1e-4  # the change in u
    assert "along_track_walk" in starts
    short, _ = orbit.orbit_model(small_problem())
    assert "along_track_walk" not in [mark.name for mark in free_marks(short)]


def test_an_orbit_is_never_flown_in_float32_or_from_nothing():
    initial, time = small_problem().initial, np.arange(3.0)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        orbit.fly_orbit(initial, time, egm2008(0))
    with pytest.raises(ValueError, match="finite position"):
        orbit.fly_orbit(NAN * initial, time, egm2008(0))


@pytest.fixture(scope="module")
def paper():
    return orbit.jazwinski_problem()


def test_the_true_orbit_matches_an_integration_in_the_turning_frame(paper):
    _, truth = paper
    spin = np.array([0, 0, 7.292115e-5])
    field = jazwinski_gravity()
    gravity = jax.jit(lambda position: field.acceleration(position))

    def rate(_, state):
        position, velocity = state[:3], state[3:]
        apparent = np.cross(spin, 2 * velocity + np.cross(spin, position))
        return np.append(velocity, np.asarray(gravity(position)) - apparent)

    flown = solve_ivp(rate, (0, 3000), truth[0], "DOP853", rtol=1e-13, atol=1e-9, max_step=20)
    end = flown.y[:, -1]
    turned = (end[0] + 1j * end[1]) * np.exp(1j * spin[2] * 3000)
    np.testing.assert_allclose(truth[-1, :3], [turned.real, turned.imag, end[2]], atol=2e-3, rtol=0)


def test_q_hat_is_the_papers_equations_16_to_28_in_dense_algebra(paper):
    problem = orbit.draw_problem(*paper)
    solution = orbit.determine_orbit(problem, "q-hat")
    data = jax.device_get(solution.data)
    tau, sigma = 5.0, np.array([3.0, 0.01])

    def jacobian(function, x):  # by the complex step
        return np.array([function(x + 1e-30j * e).imag / 1e-30 for e in np.eye(9)]).T

    def rate(x):
        radius = np.sqrt(x[:3] @ x[:3])
        return np.concatenate([x[3:6], -x[:3] / radius * (GM / radius**2 + x[6:]), np.zeros(3)])

    def advance(x):
        a = rate(x)
        b = rate(x + tau / 2 * a)
        c = rate(x + tau / 2 * b)
        return x + tau / 6 * (a + 2 * b + 2 * c + rate(x + tau * c))

    x = np.append(problem.initial, np.zeros(3))
    cov = np.diag(np.repeat([100.0, 0.1, 2e-2], 3) ** 2)
    q = count = 0.0
    for k in range(120):
        seen = np.isfinite(data.readings["range"][k])
        places = data.inputs.site.position[k, seen]

        def measure(x, places=places):
            sight, motion = x[:3] - places, x[3:6] - np.cross([0, 0, 7.292115e-5], places)
            distance = np.sqrt(np.sum(sight**2, axis=1))
            return (
                np.array([distance, np.sum(sight * motion, axis=1) / distance]).T / sigma
            ).ravel()

        if k:
            symmetry = np.diag(-x[:3]) / np.linalg.norm(x[:3])
            gamma = np.vstack([tau**3 / 6 * symmetry, tau**2 / 2 * symmetry, tau * np.eye(3)])
            transition = jacobian(advance, x)
            x, cov = advance(x), transition @ cov @ transition.T
        readings = np.array([data.readings[name][k, seen] for name in ("range", "range_rate")])
        residual, slope = (readings.T / sigma).ravel() - measure(x), jacobian(measure, x)
        if k:
            mean_slope = slope.mean(axis=0)
            excess = residual.mean() ** 2 - 1 / len(residual) - mean_slope @ cov @ mean_slope
            count = 0.9 * count + 1
            q += (max(excess, 0) / np.sum((mean_slope @ gamma) ** 2) - q) / count
            cov = cov + q * gamma @ gamma.T
        gain = cov @ slope.T @ np.linalg.inv(slope @ cov @ slope.T + np.eye(len(residual)))
        keep = np.eye(9) - gain @ slope
        x, cov = x + gain @ residual, keep @ cov @ keep.T + gain @ gain.T

    assert q > 0
    assert np.asarray(solution.estimate.adaptation["process"])[k] == pytest.approx(q, rel=1e-4)
    mean, reported = solution.states()
    np.testing.assert_allclose(mean[k], x[:6], atol=1e-4, rtol=0)
    np.testing.assert_allclose(np.diag(reported[k]), np.diag(cov)[:6], rtol=1e-4)
    found = solution.acceleration()[0][k]
    np.testing.assert_allclose(found, -x[:3] / np.linalg.norm(x[:3]) * x[6:], atol=1e-7)


def test_u_bar_finds_the_stations_biases_and_the_pull_of_a_moon_left_out_of_its_model():
    epoch, time = np.datetime64("2020-03-01T00:00:00"), np.arange(0.0, 40001.0, 200.0)
    initial = np.array([-4.1e7, 1e7, 0.0, -700.0, -2900.0, 600.0])
    truth = orbit.fly_orbit(initial, time, egm2008(2), epoch=epoch, third_bodies=("sun", "moon"))
    stations = geodetic_to_fixed(np.radians([45, -35, 10, 0]), np.radians([10, 20, -40, 50]))
    noise = {"range": 0.3, "range_rate": 1e-4, "azimuth": 1e-4, "elevation": 1e-4}
    effects = {"epoch": epoch, "light_time": "two-way", "refraction": True}
    exact = orbit.track_orbit(truth, time, stations, observables=list(noise), **effects)
    problem = orbit.OrbitProblem(
        initial=initial,
        initial_cov=np.diag(np.repeat([100.0, 0.01], 3) ** 2),
        stations=stations,
        tracking=exact,
        noise=noise,
        gravity=egm2008(2),
        third_bodies=("sun",),
        biases={"range": orbit.Bias(25.0)},
        acceleration_rate_std=3e-10,
        **effects,
    )
    drawn = orbit.draw_problem(problem, truth)
    offsets = np.array([2e-3, -1e-3, 0.0, 5e-4])
    drawn.tracking.readings["azimuth"] += offsets[exact.station] + 2 * np.pi
    biases = {**problem.biases, "azimuth": orbit.Bias(std=3e-3)}
    solution = orbit.determine_orbit(replace(drawn, biases=biases), "u-bar")

    np.testing.assert_allclose(solution.biases()["azimuth"].mean, offsets, atol=3e-5)
    ratio = (
        solution.residuals().groupby("observable")["residual"].apply(lambda r: (r**2).mean() ** 0.5)
    )
    assert all(0.4 < ratio[name] / noise[name] < 1.15 for name in noise)
    place = third_body_state("moon", time[-1], epoch)[0]
    gap = place - truth[-1, :3]
    pull = 4.9028e12 * (gap / np.linalg.norm(gap) ** 3 - place / np.linalg.norm(place) ** 3)
    assert np.linalg.norm(solution.acceleration()[0][-1] - pull) < 0.25 * np.linalg.norm(pull)


def test_a_study_draws_each_stations_slow_error():
    problem, truth = orbit.jazwinski_problem(stations=1)
    slow = {"range": GaussMarkov(np.array([300.0]), 5.0)}

    def ranges(errors):
        posed = orbit.determination_problem(problem, "u-bar", slow_errors=errors, truth=truth)
        draw = jax.jit(lambda key: posed.truth(key)[0].data.readings["range"][:, 0])
        return np.array([draw(jax.random.key(run)) for run in range(20)])

    error = ranges(slow) - ranges({})
    assert error.std() == pytest.approx(300, rel=0.07)
    assert np.mean(error[:, 1:] * error[:, :-1]) / 300**2 == pytest.approx(np.exp(-1), abs=0.08)


def test_the_adaptive_consider_mode_holds_the_acceleration_at_zero_with_honest_sigmas():
    problem, truth = orbit.jazwinski_problem(stations=1)
    posed = orbit.determination_problem(problem, "consider", truth=truth)

    def run(key):
        drawn, true = posed.truth(key)
        found = drawn.solve()
        return replace(
            found.series.against(true), record={"u": found.estimate.mean["acceleration"]}
        )

    study = run_trials(run, runs=20, progress=False)
    assert not np.any(study.records["u"])
    assert study.overall["position"].coverage.value > 0.9

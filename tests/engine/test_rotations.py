import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import jaxrecon as rc

pytestmark = pytest.mark.usefixtures("unoptimised")

RNG = np.random.default_rng(0)
FIRST, SECOND = Rotation.from_rotvec(RNG.normal(size=(5, 3))), Rotation.from_rotvec([1, -2, 0.5])
VECTORS = RNG.normal(size=(5, 3))


def test_rotations_agree_with_scipy():
    @jax.jit
    def ours(first, second):
        both = rc.compose_rotations(second, first)
        return (
            rc.rotate(both, VECTORS),
            rc.rotate(rc.inverse_rotation(first), VECTORS),
            rc.rotation_vector_between(first, -second),
            rc.quaternion_from_rotation_vector(VECTORS),
        )

    expected = (
        (SECOND * FIRST).apply(VECTORS),
        FIRST.inv().apply(VECTORS),
        (FIRST.inv() * SECOND).as_rotvec(),
        Rotation.from_rotvec(VECTORS).as_quat(),
    )
    for found, right in zip(ours(FIRST.as_quat(), SECOND.as_quat()), expected, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-13)
    with pytest.raises(ValueError, match="quaternion"):
        rc.rotate(VECTORS, FIRST.as_quat())


@pytest.mark.parametrize(
    ("dt", "spin", "tolerance"), [(0.1, 0, 1e-10), (3.0, 0, 1e-9), (0.01, 0.01, 2e-5)]
)
def test_a_strapdown_step_follows_the_navigation_equations(dt, spin, tolerance):
    force, rate, gravity, velocity, position = VECTORS * [[3], [1], [9], [100], [1]]
    frame_rate = spin * np.array([0.6, 0.0, 0.8])

    def motion(t, y):
        attitude = y[:9].reshape(3, 3)
        turning = np.cross(attitude, rate) - np.cross(frame_rate, attitude.T).T
        acceleration = attitude @ force + gravity - 2 * np.cross(frame_rate, y[9:12])
        return np.r_[turning.ravel(), acceleration, y[9:12]]

    start = np.r_[SECOND.as_matrix().ravel(), velocity, position]
    end = solve_ivp(motion, (0, dt), start, method="DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    x = {"attitude": SECOND.as_quat(), "velocity": velocity, "position": position, "other": 7.0}
    moved = jax.jit(rc.strapdown_step)(x, force, rate, dt, gravity=gravity, frame_rate=frame_rate)
    matrix = Rotation.from_quat(np.array(moved["attitude"])).as_matrix()
    found = np.r_[matrix.ravel(), moved["velocity"], moved["position"]]
    np.testing.assert_allclose(found, end, atol=tolerance, rtol=0)
    assert moved["other"] == 7.0

"""The cost of one `step`, against a NumPy filter of the same model, in paired turns.

Both take Python floats or NumPy rows one at a time, and give the mean, the covariance and the
log-likelihood. The time is the process's CPU time, so JAX's other threads count.

    python experiments/stream_speed.py
"""

import argparse
import time

import jax
import numpy as np

import jaxrecon as rc

jax.config.update("jax_enable_x64", True)


def tracker(axes):
    """Position and velocity along each axis, with the positions read."""
    eye = np.eye(axes)
    F, Q = np.kron([[1, 0.1], [0, 1]], eye), np.kron([[1e-3 / 3, 5e-3], [5e-3, 0.1]], eye)
    return F, Q, np.kron([[1.0, 0.0]], eye), 0.25 * eye


def by_numpy(matrices, readings):
    F, Q, H, R = matrices
    eye = np.eye(len(F))
    mean, cov, likelihood = np.zeros(len(F)), 100 * eye, 0.0
    started = time.process_time()
    for reading in readings:
        mean, cov = F @ mean, F @ cov @ F.T + Q
        innovation, S = reading - H @ mean, H @ cov @ H.T + R
        inverse = np.linalg.inv(S)
        gain = cov @ H.T @ inverse
        kept = eye - gain @ H
        mean, cov = mean + gain @ innovation, kept @ cov @ kept.T + gain @ R @ gain.T
        likelihood -= (innovation @ inverse @ innovation + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    return time.process_time() - started, mean, likelihood


def first_state(matrices, window):
    F, Q, H, R = matrices
    model = rc.Model(
        rc.Gaussian(np.zeros(len(F)), std=10.0),
        rc.Discrete(lambda x, at: F @ x, noise=rc.Noise(cov=Q)),
        {"fix": rc.Sensor(lambda x, at: H @ x, noise=rc.Noise(cov=R))},
    )
    return rc.init(model, 0.0, {"fix": np.full(len(H), np.nan)}, window=window)


def by_stream(state, readings, reads_mean):
    started = time.process_time()
    for row, reading in enumerate(readings, 1):
        state = rc.step(state, 0.1 * row, {"fix": reading})
        if reads_mean:
            np.asarray(state.mean)
    return time.process_time() - started, state.mean, state.log_likelihood


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--turns", type=int, default=15)
    options = parser.parse_args()
    print("| States | Use | NumPy, microseconds | `step`, microseconds | Ratio (quartiles) |")
    print("|---|---|---|---|---|")
    for axes in (1, 3):
        matrices = tracker(axes)
        readings = np.random.default_rng(0).normal(size=(options.steps, axes)).cumsum(axis=0)
        uses = ("step", None, False), ("step, read `mean`", None, True), ("`window=10`", 10, False)
        for use, window, reads_mean in uses:
            state, pairs = first_state(matrices, window), []
            for _ in range(options.turns + 1):
                theirs, *expected = by_numpy(matrices, readings)
                ours, *found = by_stream(state, readings, reads_mean)
                np.testing.assert_allclose(np.append(*found), np.append(*expected), rtol=1e-8)
                pairs.append((theirs, ours))
            times = np.array(pairs[1:]) / options.steps * 1e6  # the first turn compiles
            low, ratio, high = np.percentile(times[:, 1] / times[:, 0], [25, 50, 75])
            theirs, ours = np.median(times, axis=0)
            print(
                f"| {2 * axes} | {use} | {theirs:.0f} | {ours:.0f} "
                f"| {ratio:.1f} ({low:.1f}-{high:.1f}) |"
            )


if __name__ == "__main__":
    main()

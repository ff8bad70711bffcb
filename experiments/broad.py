"""Attitude from a hand-held IMU, against optical truth (Laidig et al. 2021, BROAD).

The noise is tuned on three trials without their truth, and scored on the other three.

pip install vqf; python experiments/broad.py
"""

import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

import jaxrecon as rc

jax.config.update("jax_enable_x64", True)

DATA = Path(os.environ.get("JAXRECON_DATA", "../shared/data")) / "broad"
FOLDS = ("02", "11", "29"), ("07", "16", "25")
ROWS, BLOCK = 1870, 28  # all of every trial's movement, at 10 Hz
GRAVITY = np.array([0, 0, -9.813])  # east, north, up, in Berlin
# Errors that no reading can show, assumed: the IMU's axes against the markers', and the local
# field's north against the cameras'.
UNSEEN = {
    "mounting": rc.Constant(np.radians([0.3, 0.3, 0.3]), consider=True),
    "north": rc.Constant(np.radians(0.5), consider=True),
}


def move(x, at):
    turn = rc.quaternion_from_rotation_vector(at.inputs["rate"] * at.dt)
    acceleration = rc.rotate(x["attitude"], at.inputs["force"]) + GRAVITY
    attitude = rc.compose_rotations(x["attitude"], turn)
    return x | {"attitude": attitude, "velocity": x["velocity"] + acceleration * at.dt}


def compass(x, at):
    """The rows are too far apart to resolve the magnetometer's lag, so it goes by the gyro."""
    field = at.processes["field"]
    lag = rc.quaternion_from_rotation_vector(at.processes["lag"] * at.inputs["spin"])
    return rc.rotate(rc.compose_rotations(lag, rc.inverse_rotation(x["attitude"])), field)


def about(value, name):
    return rc.Free(value, lower=0.0, prior=rc.Within(factor=3), name=name)


class Growing(eqx.Module):
    """A sigma that is `floor` at rest, and grows with the size of one input."""

    floor: float
    slope: rc.Free
    cause: str = eqx.field(static=True)

    def __call__(self, x, at):
        return jnp.hypot(self.floor, self.slope * at.inputs[self.cause])


class InputNoise(eqx.Module):
    rate: Growing
    force: Growing

    def __call__(self, x, at):
        return {"rate": self.rate(x, at), "force": self.force(x, at)}


def build():
    """Every trial starts level and at rest. The floors are the white noises seen then."""
    prior = {"attitude": rc.Quaternion([0, 0, 0, 1]), "velocity": np.zeros(3)}
    white = InputNoise(
        Growing(3e-4, about(0.003, "gyro noise by turning"), "turning"),
        Growing(0.01, about(0.01, "force noise by shaking"), "shaking"),
    )
    drift = rc.RandomWalk(about(2e-5, "gyro walk"), initial_std=0.01)
    field = rc.Constant([0, 5, 5], mean=[0, 18, -45])
    # In body axes: in the room's, its changing estimate would lend the EKF false news of heading.
    disturbance = rc.GaussMarkov(about(1.0, "field std"), about(10.0, "field time"))
    scatter = rc.Noise(std=Growing(0.7, about(0.1, "field noise by turning"), "turning"))
    speed = rc.Noise(std=Growing(0.01, about(0.3, "hand speed by shaking"), "shaking"))
    return rc.Model(
        rc.Gaussian(prior, std={"attitude": 0.1, "velocity": 0.01}),
        rc.Discrete(move),
        {
            "magnetometer": rc.Sensor(compass, noise=scatter, error=disturbance),
            "hand": rc.Sensor(lambda x, at: x["velocity"], noise=speed),
        },
        input_noise=rc.Noise(std=white),
        input_error={"rate": [drift, rc.ScaleFactor(rc.Constant(0.005))]},
        processes={"field": field, "lag": rc.Constant(0.01), **UNSEEN},
    )


def as_seen_by_cameras(x, at):
    mounting = rc.quaternion_from_rotation_vector(at.processes["mounting"])
    north = rc.quaternion_from_rotation_vector(at.processes["north"] * np.array([0, 0, 1]))
    attitude = rc.compose_rotations(north, rc.compose_rotations(x["attitude"], mounting))
    return {"attitude": rc.Quaternion(attitude)}


def load(trial):
    return loadmat(next(DATA.glob(f"{trial}_*.mat")), squeeze_me=True)


def record(raw):
    """Rows of steady rates, and of mean forces in the axes of each row's start.

    A sample is the mean over the interval that it ends. The hand is read as still once a second,
    and its shaking is the RMS change of the force from row to row, over the last second.
    """
    rows, step = ROWS, 1 / raw["sampling_rate"]
    rates, forces = (
        raw[k][1:][: rows * BLOCK].reshape(rows, BLOCK, 3) for k in ("imu_gyr", "imu_acc")
    )
    turned, force = Rotation.identity(rows), 0.0
    for sample in range(BLOCK):
        half = Rotation.from_rotvec(rates[:, sample] * step / 2)
        force = force + (turned * half).apply(forces[:, sample].astype(float)) / BLOCK
        turned = turned * half * half
    still = np.where(np.arange(rows)[:, None] % round(1 / (BLOCK * step)), np.nan, np.zeros(3))
    spin, field = (raw[name][::BLOCK][:rows].astype(float) for name in ("imu_gyr", "imu_mag"))
    rate = turned.as_rotvec() / (BLOCK * step)
    jolts = np.r_[0, np.linalg.norm(turned[:-1].apply(force[1:]) - force[:-1], axis=1)]
    inputs = {"rate": rate, "force": force, "spin": spin, "turning": np.linalg.norm(rate, axis=1)}
    inputs["shaking"] = np.sqrt(pd.Series(jolts**2).rolling(10, min_periods=1).mean().to_numpy())
    return rc.Data(np.arange(rows) * BLOCK * step, {"magnetometer": field, "hand": still}, inputs)


def errors_of_vqf(raw):
    """The RMS angles of Laidig and Seel's (2023) filter and of its offline form, as they come."""
    import vqf

    imu = [np.ascontiguousarray(raw[f"imu_{name}"], float) for name in ("gyr", "acc", "mag")]
    step, truth = 1 / raw["sampling_rate"], truth_of(raw)
    scored = np.isfinite(truth[:, 0])
    for found in vqf.VQF(step).updateBatch(*imu), vqf.offlineVQF(*imu, step):
        attitude = Rotation.from_quat(found["quat9D"][scored], scalar_first=True)
        angles = (attitude.inv() * Rotation.from_quat(truth[scored])).magnitude()
        yield np.degrees(np.sqrt(np.mean(angles**2)))


def truth_of(raw):
    """Scalar last, and NaN but where the hand moves."""
    return np.where(raw["movement"][:, None] == 1, np.roll(raw["opt_quat"], -1, axis=1), np.nan)


def score(fit, raw):
    data, row = record(raw), {}
    truth = truth_of(raw)[::BLOCK][:ROWS]
    for name, estimator in {"filter": fit.filter, "smoother": fit.smooth}.items():
        card = rc.score(estimator(data), {"attitude": truth}, as_seen_by_cameras)
        attitude = card["attitude"]
        row[name, "error"] = np.degrees(attitude.total_rmse)
        row[name, "claimed"] = np.degrees(attitude.total_std)
        row[name, "in band"] = card.coverage
    row["VQF", "error"], row["VQF offline", "error"] = errors_of_vqf(raw)
    return row


def main():
    raws, rows = {trial: load(trial) for fold in FOLDS for trial in fold}, {}
    for tuned_on, scored_on in FOLDS, FOLDS[::-1]:
        records = [record(raws[trial]) for trial in tuned_on]
        fit = rc.tune(build(), records, outliers=rc.StudentT(), tolerance=0.5, restarts=0)
        print(f"Tuned on {', '.join(tuned_on)}: {fit.status}", fit.to_pandas(), sep="\n")
        fit = fit.with_posterior(max_evaluations=30, draws=4)
        rows |= {trial: score(fit, raws[trial]) for trial in scored_on}
    table = pd.DataFrame(rows).T.sort_index()
    table.loc["mean"] = table.mean()
    print("\nRMS angles in degrees", table.round(2).to_string(), sep="\n")


if __name__ == "__main__":
    main()

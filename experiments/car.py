"""A car's MEMS IMU, through 15 s gaps in its RTK fixes (rtklibexplorer, GNSS_IMU).

The withheld fixes are the truth, and play no part in tuning.

python experiments/car.py
"""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import jaxrecon as rc

jax.config.update("jax_enable_x64", True)

DATA = Path(os.environ.get("JAXRECON_DATA", "../shared/data")) / "car"
LATITUDE, HEADING = np.radians([40.0966, -6.0])
GRAVITY = np.array([0, 0, 9.7968])  # north, east, down
EARTH_RATE = 7.292115e-5 * np.array([np.cos(LATITUDE), 0, -np.sin(LATITUDE)])
ANTENNA = np.array([0, -0.05, 0])
SAMPLES_IN_A_ROW = 5


def navigate(x, at):
    force, rate = at.inputs["force"], at.inputs["rate"]
    return rc.strapdown_step(x, force, rate, at.dt, gravity=GRAVITY, frame_rate=EARTH_RATE)


def antenna(x, at):
    return x["position"] + rc.rotate(x["attitude"], ANTENNA)


def sideslip(x, at):
    """The car's speed to the right and downward, which its wheels keep near zero."""
    forward, *across = rc.rotate(rc.inverse_rotation(x["attitude"]), x["velocity"])
    return jnp.stack(across) - forward * at.processes["mounting"]


def about(value, name):
    """A figure typical of a MEMS IMU in a car, trusted within a factor of three."""
    return rc.Free(value, prior=rc.Within(factor=3), name=name)


def build():
    level = rc.Quaternion(Rotation.from_euler("z", HEADING).as_quat())
    start = {"attitude": level, "velocity": np.zeros(3), "position": np.zeros(3)}
    scale = rc.ScaleFactor(rc.Constant(0.01))
    fix = rc.Sensor(
        antenna,
        noise=rc.Noise(std=about(0.01, "fix noise")),
        delay=rc.Free(0.0, scale=0.05, name="fix delay"),
        delay_rows=2,
    )
    wheels = rc.Sensor(sideslip, noise=rc.Noise(std=about(0.1, "sideslip")))
    return rc.Model(
        rc.Gaussian(start, std={"attitude": 0.1, "velocity": 0.1, "position": 1.0}),
        rc.Discrete(navigate),
        {"fix": fix, "wheels": wheels},
        processes={"mounting": rc.Constant([0.1, 0.1])},
        input_noise=rc.Noise(
            std={
                "force": about([0.05] * 3, "force noise"),
                "rate": about([0.002] * 3, "rate noise"),
            }
        ),
        input_error={
            "force": rc.RandomWalk(about(1e-3, "force walk"), initial_std=0.2),
            "rate": [rc.RandomWalk(about(1e-4, "rate walk"), initial_std=0.01), scale],
        },
    )


def load():
    """The record less the withheld fixes, and those alone. The IMU is averaged between fixes."""
    imu, fixes = (np.loadtxt(DATA / f, delimiter=",", skiprows=1) for f in ("imu.csv", "fixes.csv"))
    rows = len(imu) // SAMPLES_IN_A_ROW
    blocks = imu[: rows * SAMPLES_IN_A_ROW].reshape(rows, SAMPLES_IN_A_ROW, -1)
    time, means, placed = blocks[:, 0, 0], blocks.mean(axis=1), np.full((rows, 3), np.nan)
    fixes = fixes[fixes[:, 0] <= time[-1]]
    placed[np.searchsorted(time, fixes[:, 0])] = fixes[:, 1:]
    withheld = ((time > 40) & (time < 519) & ((time - 40) % 45 < 15))[:, None]
    inputs = {"force": means[:, 1:4], "rate": means[:, 4:]}
    rolling = np.where(time[:, None] % 1 == 0, np.zeros(2), np.nan)  # faster would count it twice
    data = rc.Data(time, {"fix": np.where(withheld, np.nan, placed), "wheels": rolling}, inputs)
    return data, np.where(withheld, placed, np.nan)


def main():
    data, truth = load()
    fit = rc.tune(build(), data, tolerance=0.5, restarts=0)
    print(fit.status, fit.to_pandas(), sep="\n")
    fit = fit.with_posterior(max_evaluations=30, draws=4)
    delay = float(fit.values["fix delay"])

    def as_fixed(x, at):
        """The antenna's track on the fixes' clock, which the IMU's differs from."""
        return {"horizontal": (antenna(x, at) - delay * x["velocity"])[:2]}

    print("\nIn the withheld stretches. The data set's own filter has 3.09 m.")
    for name, estimator in {"filter": fit.filter, "smoother": fit.smooth}.items():
        card = rc.score(estimator(data).derive(as_fixed), {"horizontal": truth[:, :2]})
        print(name, card, sep="\n")


if __name__ == "__main__":
    main()

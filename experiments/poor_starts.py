"""How often the smoother reaches SciPy's least-squares answer from a poor start.

    python experiments/poor_starts.py [--runs 200] [--seed 1]

Each run draws new noise and a new, far prior mean. SciPy minimises the same posterior's cost, in
NumPy, and starts from the truth. The smoother gets only the prior, or also a `guess=` that follows
the prior mean through the dynamics. It succeeds if it ends within a tenth of a sigma at every row.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxrecon as rc

jax.config.update("jax_enable_x64", True)


class Bearings:
    """A ship some 10 km away, seen for 40 minutes from a platform that zigzags. Metres, seconds."""

    name, steps, dt, sigma, push = "bearings", 40, 60.0, np.radians(0.1), 1e-3
    prior_std = np.array([1e4, 1e4, 10, 10])
    move = np.eye(4) + dt * np.eye(4, k=2)
    kick = push * np.vstack([dt**2 / 2 * np.eye(2), dt * np.eye(2)])
    time = dt * np.arange(steps)
    platform = np.c_[4 * time, 1500 * np.sin(time / 250)]
    unknowns = 2 * (steps - 1)

    def draw(self, rng):
        """The true start, and a prior mean up to five times too near or far, and 90 degrees off."""
        bearing, distance = rng.uniform(0.5, 2.5), rng.uniform(7e3, 13e3)
        start = np.r_[distance * np.cos(bearing), distance * np.sin(bearing), rng.normal(0, 3, 2)]
        bearing, distance = bearing + rng.uniform(-1.57, 1.57), distance * 5 ** rng.uniform(-1, 1)
        place = distance * np.array([np.cos(bearing), np.sin(bearing)])
        return start, np.r_[place, rng.normal(0, 10, 2)], self.prior_std

    def fly(self, start, noise):
        states = [start]
        for draw in noise.reshape(-1, 2):
            states.append(self.move @ states[-1] + self.kick @ draw)
        return np.array(states)

    def read(self, states):
        return np.arctan2(*(states[:, :2] - self.platform).T[::-1])

    def misfit(self, readings, states):
        return np.angle(np.exp(1j * (readings - self.read(states)))) / self.sigma

    def model(self, mean, std):
        def bearing(x, at):
            return jnp.arctan2(x[1] - at.inputs[1], x[0] - at.inputs[0])

        return rc.Model(
            rc.Gaussian(mean, std=std),
            rc.Discrete(lambda x, at: self.move @ x, noise=rc.Noise(factor=self.kick)),
            {"y": rc.Sensor(bearing, noise=rc.Noise(std=self.sigma), angles=True)},
        )

    def data(self, readings):
        return rc.Data(self.time, {"y": readings}, self.platform)


class Ranges:
    """Two turns of a low orbit with no process noise; 1 m ranges from three stations, unmasked."""

    name, steps, dt, sigma, unknowns = "ranges", 100, 120.0, 1.0, 0
    gm, time = 3.986004418e14, dt * np.arange(steps)
    latitude, longitude = np.radians([[20, 50, -30], [10, 130, 250]])[:, np.arange(steps) % 3]
    longitude = longitude + 7.292115e-5 * time
    stations = (
        6.378e6
        * np.c_[
            np.cos(latitude) * np.cos(longitude),
            np.cos(latitude) * np.sin(longitude),
            np.sin(latitude),
        ]
    )
    # Tracking comes in three arcs, the first of them 40 minutes after the prior's time.
    tracked = np.arange(steps) % 34 >= 20

    def draw(self, rng):
        """The true start, and a prior mean off by 3 to 100 km, and as many m/s, on each axis."""
        tilt = rng.uniform(0.3, 1.4)
        start = np.array([7.4e6, 0, 0, 0, 7400 * np.cos(tilt), 7400 * np.sin(tilt)])
        std = 10 ** rng.uniform(0.5, 2) * np.repeat([1e3, 1.0], 3)
        return start, start + std * rng.normal(size=6), std

    def rate(self, x, xp):
        return xp.concatenate([x[3:], -self.gm * x[:3] / (x[:3] @ x[:3]) ** 1.5])

    def fly(self, start, noise):
        states = [start]
        for _ in self.time[1:]:
            x, h = states[-1], self.dt
            a = self.rate(x, np)
            b = self.rate(x + h / 2 * a, np)
            c = self.rate(x + h / 2 * b, np)
            states.append(x + h / 6 * (a + 2 * b + 2 * c + self.rate(x + h * c, np)))
        return np.array(states)

    def read(self, states):
        return np.where(self.tracked, np.linalg.norm(states[:, :3] - self.stations, axis=1), np.nan)

    def misfit(self, readings, states):
        return (readings - self.read(states))[self.tracked] / self.sigma

    def model(self, mean, std):
        def distance(x, at):
            return jnp.linalg.norm(x[:3] - at.inputs)

        return rc.Model(
            rc.Gaussian(mean, std=std),
            rc.Continuous(lambda x, at: self.rate(x, jnp)),
            {"y": rc.Sensor(distance, noise=rc.Noise(std=self.sigma))},
        )

    def data(self, readings):
        return rc.Data(self.time, {"y": readings}, self.stations)


def trial(problem, rng):
    """A prior, readings, a poor guess of the path, and the path of least cost."""
    start, mean, std = problem.draw(rng)
    noise = rng.normal(size=problem.unknowns)
    readings = problem.read(problem.fly(start, noise))
    readings = readings + problem.sigma * rng.normal(size=problem.steps)

    def path(u):
        return problem.fly(mean + std * u[: len(mean)], u[len(mean) :])

    def residuals(u):
        return np.r_[u, problem.misfit(readings, path(u))]

    best = optimize.least_squares(residuals, np.r_[(start - mean) / std, noise], method="lm")
    return mean, std, readings, problem.fly(mean, 0 * noise), path(best.x)


def score(problem, trials, guided):
    @jax.jit
    def smooth(mean, std, readings, guess):
        model, data = problem.model(mean, std), problem.data(readings)
        return rc.smooth(model, data, guess=guess if guided else None, passes=50, tolerance=0.01)

    right, named, passes = [], [], []
    for *given, best in trials:
        found = smooth(*given)
        right.append(bool(found.status.ok and (abs(found.mean - best) < 0.1 * found.std).all()))
        named.append(not found.status.ok)
        passes.append(int(found.passes))
    return sum(right), sum(named), len(trials) - sum(right) - sum(named), np.median(passes)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    print("problem   start   right  named failure  elsewhere  median passes")
    for problem in (Bearings(), Ranges()):
        rng = np.random.default_rng(arguments.seed)
        trials = [trial(problem, rng) for _ in range(arguments.runs)]
        for start in ("prior", "guess"):
            counts = score(problem, trials, guided=start == "guess")
            print("{:9} {:6} {:6} {:14} {:10} {:14.0f}".format(problem.name, start, *counts))


if __name__ == "__main__":
    main()

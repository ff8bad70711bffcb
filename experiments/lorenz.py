"""A network that learns what a crude step of the Lorenz flow misses, from noisy readings alone.

The set-up is that of Revach et al. (KalmanNet, table IX; RTSNet, table VIII): the noiseless flow
from (1, 1, 1), read every 0.02 in unit noise, and a filter that knows two terms of a Taylor series.
Each seed draws a training record, a held-out one, the network's start and ten test records. Those
all follow one path, so the tuned model is also scored on a path that it has never seen.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxrecon as rc

jax.config.update("jax_enable_x64", True)

DT, TESTS, PUBLISHED_NOISE = 0.02, 10, 0.3873
TIME = DT * np.arange(3000)
PUBLISHED = {"published EKF": (-6.32, -10.08), "published networks": (-11.28, -16.80)}


def flow(start):
    def rate(t, state):
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    return solve_ivp(rate, TIME[[0, -1]], start, "DOP853", TIME, rtol=1e-12, atol=1e-12).y.T


def taylor(x, at):
    turn = DT * jnp.array([[-10, 10, 0], [28 - x[2], -1, 0], [x[1], 0, -8 / 3]])
    return x + turn @ (x + turn @ x / 2)


class Corrected(eqx.Module):
    network: rc.Free

    def __call__(self, x, at):
        return taylor(x, at) + 0.1 * self.network((x - jnp.array([0, 0, 25])) / 10)


def whole(x, at):
    return x


def lorenz(step, noise, start):
    return rc.Model(
        rc.Gaussian(start, std=0.0),
        rc.Discrete(step, noise=rc.Noise(std=noise)),
        {"state": rc.Sensor(whole, noise=rc.Noise(std=1.0))},
    )


def read(path, rng):
    return rc.Data(TIME, {"state": path + rng.normal(size=path.shape)})


def scores(filter, smooth, path, rng):
    records, row = [read(path, rng) for _ in range(TESTS)], {}
    for name, estimator in {"filter": filter, "smoother": smooth}.items():
        error, std = np.array([(e.mean - path, e.std) for e in map(estimator, records)]).swapaxes(
            0, 1
        )
        row[f"{name} dB"] = 10 * np.log10(np.mean(error**2))
        row[f"{name} held %"] = 100 * np.mean(np.abs(error[:, 1:]) < 1.96 * std[:, 1:])
    return row


def one_seed(seed, path, other_path):
    rng = np.random.default_rng(seed)
    network = eqx.nn.MLP(3, 3, 16, 1, jnp.tanh, key=jax.random.key(seed))
    step, noise = Corrected(rc.Free(network)), rc.Free(PUBLISHED_NOISE, name="q")
    fit = rc.tune(lorenz(step, noise, path[0]), read(path, rng), validation=read(path, rng))
    print(
        f"seed {seed}: {fit.status} after {fit.evaluations} evaluations, q = {fit.values['q']:.4f}"
    )

    def plain(model):
        return lambda data: rc.filter(model, data), lambda data: rc.smooth(model, data)

    elsewhere = fit.apply(lorenz(step, noise, other_path[0]))
    return {
        "EKF, published noise": scores(*plain(lorenz(taylor, PUBLISHED_NOISE, path[0])), path, rng),
        "network, validation=": scores(*plain(fit.model), path, rng),
        "the same, on another path": scores(*plain(elsewhere), other_path, rng),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    paths = flow([1.0, 1.0, 1.0]), flow([-5.0, 2.0, 30.0])
    seeds = {seed: pd.DataFrame(one_seed(seed, *paths)).T for seed in parser.parse_args().seeds}
    table = pd.concat(seeds, names=["seed", "model"])
    means = table.groupby("model", sort=False).mean()
    for name, figures in PUBLISHED.items():
        means.loc[name, ["filter dB", "smoother dB"]] = figures
    print(table.round(2).to_string(), "\n\nMeans over the seeds")
    print(means.round(2).to_string(na_rep="-"))


if __name__ == "__main__":
    main()

"""Do tuned bands hold when a sensor's slow error is far larger than the motion that it watches?

A random walk of 0.05 a step is read 2,000 times, through white noise of 0.5 and a Gauss-Markov
error of 3 that lasts 50 steps. Each draw is tuned on its own readings, from rough figures, and
the smoothed 95% bands are scored against the truth, which NumPy simulates.
"""

import argparse

import jax
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxrecon as rc

jax.config.update("jax_enable_x64", True)

STEPS, WALK, WHITE, SLOW, MEMORY = 2000, 0.05, 0.5, 3.0, 0.98


def draw(seed):
    rng = np.random.default_rng(seed)
    truth = np.cumsum(WALK * rng.normal(size=STEPS))
    kicks = SLOW * rng.normal(size=STEPS) * np.r_[1, np.full(STEPS - 1, np.sqrt(1 - MEMORY**2))]
    readings = truth + lfilter([1], [1, -MEMORY], kicks) + WHITE * rng.normal(size=STEPS)
    return rc.Data(np.arange(float(STEPS)), {"fix": readings}), truth


def position(x, at):
    return x


def model(walk, white, error=None):
    return rc.Model(
        rc.Gaussian(0.0, std=10.0),
        rc.Discrete(position, noise=rc.Noise(std=walk)),
        {"fix": rc.Sensor(position, noise=rc.Noise(std=white), error=error)},
    )


def estimates(data):
    white = rc.tune(model(rc.Free(0.5), rc.Free(3.0)), data, progress=False)
    slow = rc.GaussMarkov(std=rc.Free(3.0), time=rc.Free(1000.0))
    fit = rc.tune(model(rc.Free(0.5), rc.Free(3.0), slow), data, progress=False)
    true_model = model(WALK, WHITE, rc.GaussMarkov(std=SLOW, time=-1 / np.log(MEMORY)))
    return fit, {
        "white noise, tuned": rc.smooth(white.model, data),
        "slow error, best fit": rc.smooth(fit.model, data),
        "slow error, fit.smooth": fit.smooth(data),
        "slow error, fit.filter": fit.filter(data),
        "the true model": rc.smooth(true_model, data),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    rows, costs = [], []
    for seed in range(given.first_seed, given.first_seed + given.draws):
        data, truth = draw(seed)
        fit, found = estimates(data)
        costs.append((fit.evaluations, fit.posterior.evaluations, fit.posterior.effective_size))
        for name, estimate in found.items():
            error, std = np.asarray(estimate.mean) - truth, np.asarray(estimate.std)
            rows.append(
                (name, np.mean(abs(error) < 1.96 * std), np.mean(error**2), np.mean(std**2))
            )

    by_model = pd.DataFrame(rows, columns=["model", "held", "error", "claimed"]).groupby(
        "model", sort=False
    )
    table = np.sqrt(by_model[["error", "claimed"]].mean())
    table["claimed / error"] = table["claimed"] / table["error"]
    table["held %"], table["+/-"] = 100 * by_model["held"].mean(), 100 * by_model["held"].sem()
    table["draws under 80%"] = by_model["held"].agg(lambda held: np.sum(held < 0.8))
    print(table.round(2).to_string())
    search, posterior, effective = np.mean(costs, axis=0)
    print(f"Gradients a draw: {search:.0f} to search, {posterior:.0f} for the posterior, ", end="")
    print(f"which is worth {effective:.0f} independent draws.")


if __name__ == "__main__":
    main()

"""Untuned, adaptive and tuned noise on Spirit's data: by held-out likelihood, and by the archive.

python experiments/spirit_noise.py

The record is cut into 10 s blocks. Settings are tuned with every other block hidden, and scored
by how well the filter, run over the whole record, predicts each reading of the hidden blocks.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from spirit import CASE, DATA, archive, differences

import jaxrecon as rc
from jaxrecon.cases import load_case
from jaxrecon.cases.entry._reading import read_case
from jaxrecon.systems.entry import ModelC, entry_problem

jax.config.update("jax_enable_x64", True)

BLOCK = 10.0


class AdaptiveMisfit(eqx.Module):
    """Minus the log-likelihood of the adaptive filter, as a function of its settings."""

    problem: eqx.Module

    def __call__(self, settings):
        problem, adapt = adaptive(self.problem, settings)
        found = rc.smooth(problem.model(), problem.data(), guess=problem.guess(), adapt=adapt)
        return -found.log_likelihood


def adaptive(problem, values):
    settings = dataclasses.replace(problem.settings, air=ModelC(values["roughness"]))
    adapt = rc.AdaptSensorNoise(
        "accelerometer", uncertainty=values["start"] ** 4, drift=values["drift"] ** 4
    )
    return problem.using(settings), adapt


@eqx.filter_jit
def run(problem, adapt=()):
    options = {"guess": problem.guess(), "passes": 30, "tolerance": 0.02, "adapt": adapt}
    estimate = rc.smooth(problem.model(), problem.data(), **options)
    return estimate, problem.profile(estimate)


def main():
    entry, record, *_ = read_case(load_case(DATA.parent / CASE))
    block = ((record.time - entry.time) // BLOCK).astype(int)
    hidden = (block % 2 == 1) & np.isfinite(record.deceleration)
    seen = dataclasses.replace(record, deceleration=np.where(hidden, np.nan, record.deceleration))

    stated = entry_problem(entry, record, learn_noise=False)
    training = entry_problem(entry, seen, learn_noise=False)
    tuned = training.learn(progress=False)
    # The inner filter's two settings are variances of a variance: these are their fourth roots.
    start = {"roughness": 0.2, "start": 0.02, "drift": 0.005}
    free = {name: rc.Free(value, lower=0.0, name=name) for name, value in start.items()}
    tuned_adaptive = rc.minimize(AdaptiveMisfit(training), free, tolerance=1e-5, progress=False)
    runs = {
        "untuned": run(stated),
        "adaptive": run(stated, rc.AdaptSensorNoise("accelerometer")),
        "tuned": run(stated.using(tuned.model)),
        "adaptive, tuned": run(*adaptive(stated, jax.tree.map(jnp.asarray, tuned_adaptive.values))),
    }

    blocks = np.unique(block[hidden])
    counts = np.array([np.sum(hidden & (block == b)) for b in blocks])
    quantile, reference = stats.t.ppf(0.975, blocks.size - 1), archive(DATA)
    print(f"{hidden.sum()} held-out readings. Intervals are 95%, from the {blocks.size} blocks.")
    print(f"{'':17}{'log-lik./reading':>17}{'less tuned':>18}{'NIS':>7}", end="")
    print(f"{'density [%]':>13}{'temp. [K]':>11}{'radius [m]':>12}")
    terms = {
        label: np.array(
            [np.sum(np.asarray(e.step_log_likelihood)[hidden & (block == b)]) for b in blocks]
        )
        for label, (e, _) in runs.items()
    }
    baseline = terms["tuned"]
    for label, (estimate, profile) in runs.items():
        if not profile.ok:
            print(f"{label:17}failed: {estimate.status.message}")
            continue
        gain = (terms[label] - baseline) / counts.mean()
        nis = np.mean(np.asarray(estimate.innovations["accelerometer"].nis)[hidden])
        table = profile.series.table(record.sampled)
        worst = differences(table, reference)
        print(
            f"{label:17}{terms[label].sum() / counts.sum():17.2f}"
            f"{gain.mean():9.2f} +/- {quantile * stats.sem(gain):4.2f}{nis:7.2f}"
            f"{worst['density [%]']:13.2f}{worst['temperature [K]']:11.2f}"
            f"{worst['radius [m]']:12.0f}"
        )
    for label, fit in {"tuned": tuned, "adaptive, tuned": tuned_adaptive}.items():
        values = ", ".join(f"{name} {float(value):.3g}" for name, value in fit.values.items())
        print(f"{label}: {values} ({fit.status})")


if __name__ == "__main__":
    main()

"""Argentiero (1973): Figures 1 and 2, then fixed, adaptive and gradient-tuned noise compared.

python experiments/argentiero.py [--runs 500] [--figure errors.png]
"""

import argparse
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxrecon as rc
from jaxrecon.studies import Trial, minimize, run_trials
from jaxrecon.systems import thermosphere as th

jax.config.update("jax_enable_x64", True)

ALTITUDE = 1e3 * np.arange(130, 201)
TRAINING_PASSES = 10


class World(eqx.Module):
    """The truth, and the ways in which it may differ from what the estimator is told."""

    track: th.Pass
    density_on_track: jax.Array
    density: jax.Array
    faults: dict

    def __init__(self, errors="white", breakpoints=True, **faults):
        self.track = th.explorer_pass(errors=errors)
        self.density_on_track = th.explorer_density(self.track.altitude, breakpoints=breakpoints)
        self.density = th.explorer_density(ALTITUDE, breakpoints=breakpoints)
        defaults = {"dropped": 0.0, "biased": 0.0, "noise_scale": 1.0, "variability": 0.0}
        self.faults = jax.tree.map(np.asarray, defaults | faults)

    def draw(self, key):
        pass_key, fault_key = jax.random.split(key)
        stated = self.track.reading_std
        noisy = dataclasses.replace(self.track, reading_std=self.faults["noise_scale"] * stated)
        drawn = th.simulate_pass(
            pass_key, noisy, self.density_on_track, variability=self.faults["variability"]
        )
        dropping, biasing = jax.random.uniform(fault_key, (2, stated.size))
        reading = drawn.reading + 5e-3 * (biasing < self.faults["biased"])
        reading = jnp.where(dropping < self.faults["dropped"], jnp.nan, reading)
        return dataclasses.replace(drawn, reading=reading, reading_std=stated)


class Estimator(eqx.Module):
    fit: eqx.Partial
    atmosphere: th.Thermosphere
    noise_scale: jax.Array

    def __init__(self, fit, noise_scale=1.0, variability=0.0, correlation_time=20.0, **settings):
        waves = {"variability": variability, "correlation_time": correlation_time}
        parts = eqx.Partial(fit, **settings), dataclasses.replace(th.explorer_prior(), **waves)
        self.fit, self.atmosphere, self.noise_scale = jax.tree.map(
            lambda leaf: leaf if callable(leaf) else jnp.asarray(leaf, float), (*parts, noise_scale)
        )

    def __call__(self, passes):
        passes = dataclasses.replace(passes, reading_std=self.noise_scale * passes.reading_std)
        return self.fit(self.atmosphere, passes, throw=False)


class Run(eqx.Module):
    world: World
    estimator: Estimator

    def __call__(self, key):
        fit = self.estimator(self.world.draw(key))
        profile, percent = fit.profile(ALTITUDE), 100 / self.world.density
        error = profile.density * percent - 100
        return Trial(
            estimate={"error": error},
            std={"error": profile.density_std * percent},
            truth={"error": 0.0},
            ok=fit.estimate.status.ok,
            record={"error": error},
        )


def fixed(variance):
    return Estimator(th.fit_argentiero, variance=variance, uncertainty=0.0, drift=0.0)


class Unlikelihood(eqx.Module):
    passes: th.Pass

    def __call__(self, variance):
        return -fixed(variance)(self.passes).estimate.log_likelihood.sum()


def estimators(world):
    """The tuned ones learn from the readings of other passes, without the truth."""
    keys = jax.random.split(jax.random.key(1), TRAINING_PASSES)
    training = eqx.filter_jit(jax.vmap(World.draw, (None, 0)))(world, keys)
    variance = minimize(Unlikelihood(training), rc.Free(40.0, lower=0.0), progress=False)
    noise = th.tune_passes(th.explorer_prior(), training, progress=False).fit
    return {
        "filter, R = 0": fixed(0.0),
        "filter, R fixed": fixed(40.0),
        "filter, adaptive": Estimator(th.fit_argentiero, variance=40, uncertainty=1, drift=0.01),
        "filter, R tuned": fixed(*variance.values.values()),
        "whole pass": Estimator(th.fit_whole_pass),
        "whole pass, tuned": Estimator(th.fit_whole_pass, **noise.values),
    }


def draw_figures(errors, path):
    figure, panels = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    for ax, world in zip(panels, ("linear", "breakpoints"), strict=True):
        for name in ("filter, adaptive", "whole pass"):
            low, median, high = np.nanpercentile(errors[world, name], [16, 50, 84], axis=0)
            ax.plot(median, ALTITUDE / 1e3, label=name)
            ax.fill_betweenx(ALTITUDE / 1e3, low, high, alpha=0.2)
        ax.set(title=world, xlabel="Density error: median and 68% of passes [%]")
    panels[0].set_ylabel("Altitude [km]")
    panels[0].legend()
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--figure", help="where to save the paper's Figures 1 and 2")
    parser.add_argument("--worlds", nargs="+", type=int, help="some of the six, counted from 0")
    arguments = parser.parse_args()
    if arguments.figure and arguments.worlds:
        parser.error("--figure goes with all the worlds")
    worlds = {
        "linear": World(breakpoints=False),
        "breakpoints": World(),
        "constant vehicle errors": World("constant"),
        "30% dropped": World(dropped=0.3),
        "3% biased by 5e-3 m/s^2": World(biased=0.03),
        "noise x 4, 10% waves": World(noise_scale=4.0, variability=0.1),
    }
    errors, rows, listed = {}, {}, list(worlds.items())
    for world_name, world in (listed[i] for i in arguments.worlds or range(len(listed))):
        for name, estimator in estimators(world).items():
            study = run_trials(Run(world, estimator), runs=arguments.runs, progress=False)
            errors[world_name, name] = study.records["error"]
            mean = np.nan_to_num(np.abs(study.records["error"]).mean(axis=1), nan=np.inf)
            rows[world_name, name] = {
                "median error [%]": np.median(mean),
                "95% band holds [%]": 100 * study.overall["error"].coverage.value,
                "over 20% off [%]": 100 * np.mean(mean > 20),
                "failed": len(study.failed),
            }
    print(f"Mean density error over 130-200 km; {arguments.runs} passes each")
    print(pd.DataFrame(rows).T.round(2).to_string())
    if arguments.figure:
        draw_figures(errors, arguments.figure)


if __name__ == "__main__":
    main()

"""The lifting Mars entry: are the strapdown bands honest, and what does one axis lose?

    python experiments/lifting.py [RUNS [CHECKPOINT]]

It takes about ten minutes of one core. With a CHECKPOINT file, a study that was stopped resumes.

Each run draws new waves, winds, entry state, aerodynamic errors and IMU errors. The axial method
flies the first fifth of them. It is told the trim angle, and the mean upward lift of the nominal
bank schedule with a generous sigma, which is the most that its case file can say.
"""

import dataclasses
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxrecon.cases.entry._lifting import fly, scenario
from jaxrecon.cases.entry._load import SCORES
from jaxrecon.studies import run_trials
from jaxrecon.systems.entry import bayesian, strapdown_bayesian, strapdown_direct
from jaxrecon.systems.entry._imu_record import lay_out

jax.config.update("jax_enable_x64", True)

SEED = 2024
STATED_NOISE = 0.005
TOLERANCE = 0.2  # sigmas; looser than the default, which spends one more pass to confirm the last
AXIAL_ONLY = {"angle_of_attack": np.radians(16.0), "lift_to_drag": 0.135, "lift_to_drag_std": 0.03}


def scored(profile, truth):
    error = jnp.abs(profile.mean["temperature"] - truth["temperature"])
    return dataclasses.replace(
        profile.against(truth, SCORES), record={"median": jnp.nanmedian(error)}
    )


class Trial(eqx.Module):
    setting: object
    layout: object
    axial_only: bool

    def __call__(self, key):
        entry, unit = self.setting.entry, self.setting.unit
        record, truth = self.setting.on_rows(fly(self.setting, key), self.layout)
        options = {"tolerance": TOLERANCE, "throw": False}
        if self.axial_only:
            vehicle = dataclasses.replace(entry.vehicle, **AXIAL_ONLY)
            entry = dataclasses.replace(entry, vehicle=vehicle)
            axial = dataclasses.replace(record.axial, bias_std=unit.errors["accelerometer_bias"][0])
            found = {"axial only, bayesian": bayesian(entry, axial, **options)}
        else:
            found = {
                "strapdown, bayesian": strapdown_bayesian(entry, unit, record, **options),
                "strapdown, direct": strapdown_direct(entry, unit, record),
            }
        return {label: scored(result.profile, truth) for label, result in found.items()}


def main(runs=200, checkpoint=None):
    setting, runs = scenario(), int(runs)
    layout = lay_out(0.0, setting.time, STATED_NOISE)
    show(run_trials(Trial(setting, layout, False), runs=runs, seed=SEED, checkpoint=checkpoint))
    show(run_trials(Trial(setting, layout, True), runs=max(runs // 5, 2), seed=SEED))


def show(studies):
    for label, study in studies.items():
        medians = study.records["median"]
        print(
            f"\n{label}: {len(study.failed)} of {len(medians)} runs failed. A run's median "
            f"temperature error is typically {np.nanmedian(medians):.2f} K, and under 5 K in "
            f"{np.mean(medians < 5):.0%} of runs."
        )
        rows = {
            f"{name} [{unit}]": {
                "rms error": f"{study.overall[name].rmse.value:.3g}",
                "mean error": f"{study.overall[name].bias.value:.2g}",
                "rms sigma": f"{float(study.overall[name].std):.3g}",
                "95% band holds the truth": f"{study.overall[name].coverage:.1%}",
            }
            for name, unit in SCORES.items()
        }
        print(pd.DataFrame(rows).T.to_string(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

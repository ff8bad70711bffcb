"""How often the 95% bands of both entry methods hold the truth, on the simulated Mars example.

python experiments/entry_coverage.py [RUNS]

Each run draws the entry state, C_A, lift, sensor noise, and waves of 2% that neither method is
told of. The stated noise is the at-rest figure, which is up to 150 times too low in flight.
"""

import sys

import jax

from jaxrecon.cases.entry._examples import fly, mars_setting
from jaxrecon.cases.entry._load import SCORES
from jaxrecon.studies import run_trials
from jaxrecon.systems.entry import bayesian, direct

jax.config.update("jax_enable_x64", True)


def main(runs):
    entry, actual = mars_setting()

    def trial(key):
        record, truth = fly(entry, actual, key)
        record = record.with_noise(0.002)
        return {
            "bayesian": bayesian(entry, record).profile.against(truth, SCORES),
            "direct": direct(entry, record).profile.against(truth, SCORES),
        }

    for method, study in run_trials(trial, runs=runs, seed=1).items():
        print(f"\n{method}: {runs} runs, {len(study.failed)} failed")
        print(f"{'':18}{'coverage':24}{'lowest, highest row':22}RMS error")
        for name, unit in SCORES.items():
            overall, rows = study.overall[name], study.pointwise[name]
            by_row = rows.coverage.value[rows.count > runs / 2]
            extremes = f"{by_row.min():.3f}, {by_row.max():.3f}"
            coverage = f"{overall.coverage:.3f}"
            print(f"{f'{name} [{unit}]':18}{coverage:24}{extremes:22}{overall.rmse:.3g}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500)

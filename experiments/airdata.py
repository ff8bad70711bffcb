"""Karlgaard's hybrid air data filter on dispersed entries like Mars 2020's.

    python experiments/airdata.py [--runs 200] [--every 1] [methods] [failure] [paper] [timing]

`methods` compares hybrid, FADS and SADS, and `failure` runs hybrid with one failed port, all on
the same flights. `--every 4` filters at 2 Hz in place of 8, in about a quarter of the time, and
`--newtonian` gives the filter Newtonian theory in place of its tables.
`paper` sets the paper's findings beside ours. `timing` needs an idle machine.
"""

import argparse
import dataclasses
import time
from operator import itemgetter

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxrecon.estimation import EKF, smooth
from jaxrecon.studies import run_trials
from jaxrecon.systems.airdata import (
    AeroDatabase,
    NewtonianPressures,
    Reconstruction,
    air_data,
    build,
    example_setup,
    example_tables,
    reconstruct,
    simulate_entry,
)

METHODS = ("hybrid", "fads", "sads")
TABLE_2 = [  # the paper's three sigmas for Mars 2020
    *(0.0764, 0.0665, 0.5067, 0.8745, 0.6334, 0.9121, 0.1813),
    *(0.5505, 0.0243, 0.7026, 0.0995, 0.8958, 0.0335, 0.0747),
]


def with_failed_port(key, record, full_scale):
    """From a time between 40 and 180 s, one port sticks, or drifts at 2 to 20 Pa/s either way."""
    place, onset, kind, rate, sign = jax.random.uniform(key, (5,))
    port, onset, sticks = (7 * place).astype(int), 40 + 140 * onset, kind < 0.5
    since = jnp.maximum(record.time - onset, 0)
    sound = record.pressures[:, port]
    drifted = sound + since * jnp.sign(sign - 0.5) * 2 * 10**rate
    drifted = jnp.where(sound >= full_scale[port], sound, jnp.minimum(drifted, full_scale[port]))
    stuck = jnp.where(since > 0, sound[jnp.argmax(since > 0)], sound)
    # Stuck at its full scale, a port is never used; the case's report names it all the same.
    harmless = sticks & (stuck[-1] >= full_scale[port])
    fault = {"port": port, "sticks": sticks, "harmless": harmless}
    return record.pressures.at[:, port].set(jnp.where(sticks, stuck, drifted)), fault


def without_tables(setup):
    """What a user with no tables would set up: Newtonian theory for a 70 degree sphere-cone."""
    database = AeroDatabase.newtonian(np.radians(70), 0.5, setup.planet.gas.heat_capacity_ratio)
    return eqx.tree_at(
        lambda s: (s.ports.distribution, s.vehicle.aerodynamics),
        setup,
        (NewtonianPressures(*itemgetter("cone", "clock")(example_tables())), database),
    )


def trial(setup, believed, options, key):
    flight, failure = jax.random.split(key)
    record, _, _, truth = simulate_entry(flight, setup)
    aero = truth.pop("aero")
    record, truth = jax.tree.map(lambda history: history[:: options.every], (record, truth))
    truth["aero"] = aero
    broken, fault = with_failed_port(failure, record, jnp.asarray(setup.ports.full_scale))

    def run(method, pressures):
        found = reconstruct(believed, dataclasses.replace(record, pressures=pressures), method)
        error = 100 * (found.mean["density"] / truth["density"] - 1)
        kept = {"density": jnp.mean(error**2), **fault}
        if found.faults is not None:
            kept |= {"excluded": found.faults.excluded, "unexplained": found.faults.unexplained}
        if method == "hybrid" and not options.newtonian:
            for name in ("aero", "port_bias"):
                miss = found.estimate.mean[name] - truth[name]
                kept[name] = jnp.mean(jnp.abs(miss) < 1.96 * found.estimate.std[name])
        return dataclasses.replace(found.against(truth), record=kept)

    readings = {"hybrid": record.pressures}
    if "failure" in options.parts:
        readings["one port failed"] = broken
    # One loop over both sets of readings compiles the filter once.
    runs = jax.lax.map(lambda read: run("hybrid", read), jnp.stack(list(readings.values())))
    trials = {label: jax.tree.map(itemgetter(i), runs) for i, label in enumerate(readings)}
    if "methods" in options.parts:
        trials |= {method: run(method, record.pressures) for method in METHODS[1:]}
    return trials


def dispersed(options):
    setup = example_setup()
    believed = without_tables(setup) if options.newtonian else setup
    study = run_trials(
        lambda key: trial(setup, believed, options, key),
        runs=options.runs,
        seed=options.seed,
        block=1,
        checkpoint=options.checkpoint,
    )
    lost = {label: len(study[label].failed) for label in study}
    print(
        f"\n{options.runs} entries, filtered at {8 / options.every:g} Hz; runs that failed: {lost}"
    )
    if "methods" in options.parts:
        methods(study)
    if "failure" in options.parts:
        failure(study)


def methods(study):
    rows = {}
    for name, unit in Reconstruction.scored.items():
        scores = [study[method].overall[name] for method in METHODS]
        rows[f"{name} [{unit}]"] = {
            "mean error": " ".join(f"{score.bias.value:6.2g}" for score in scores),
            "RMS error": " ".join(f"{score.rmse.value:6.3g}" for score in scores),
            "RMS sigma": " ".join(f"{score.std:6.3g}" for score in scores),
            "95% band holds": " ".join(f"{score.coverage.value:.1%}" for score in scores),
            "+/-": f"{max(s.coverage.high - s.coverage.low for s in scores) / 2:.1%}",
            "hybrid / FADS": f"{study.ratio('hybrid', 'fads', name):.2f}",
            "FADS / SADS": f"{study.ratio('fads', 'sads', name):.2f}",
        }
    print("Each triple is hybrid, FADS, SADS. Ratios are of RMS error, with 95% intervals.")
    print(pd.DataFrame(rows).T.to_string())
    sound = study["hybrid"].records
    if "aero" in sound:
        print(
            f"Hybrid's 95% bands hold {np.nanmean(sound['aero']):.1%} of the aerodynamic "
            f"parameters and {np.nanmean(sound['port_bias']):.1%} of the biases."
        )
    for method in METHODS[:2]:
        kept = study[method].records
        alarms = np.sum((kept["excluded"].sum(axis=1) > 0) | (kept["unexplained"] > 0))
        print(f"False alarms with sound ports, {method}: {alarms}")


def failure(study):
    sound, failed = study["hybrid"].records, study["one port failed"].records
    print(
        "\nOne failed port multiplies hybrid's RMS density error by "
        f"{study.ratio('one port failed', 'hybrid', 'density'):.3f}; its 95% band holds "
        f"{study['one port failed'].overall['density'].coverage.value:.1%}."
    )
    guilty = failed["port"][:, None] == np.arange(7)
    runs = pd.DataFrame(
        {
            "port": failed["port"] + 1,
            "fault": np.select(
                [failed["harmless"] > 0, failed["sticks"] > 0], ["at full scale", "stuck"], "drifts"
            ),
            "runs": 1,
            "excluded": (guilty * failed["excluded"]).sum(axis=1),
            "wrongly excluded": (~guilty * failed["excluded"]).sum(axis=1),
            "unexplained": failed["unexplained"],
            "with": failed["density"],
            "without": sound["density"],
        }
    )
    for by, other in (("port", "fault"), ("fault", "port")):
        sums = runs.drop(columns=other).groupby(by).sum()
        sums["density error ratio"] = np.sqrt(sums.pop("with") / sums.pop("without"))
        print(sums.round(2).to_string())


def paper(options):
    """Sigmas hardly depend on the draw, so one flight serves."""
    setup = example_setup()
    record, _, _, truth = simulate_entry(jax.random.key(options.seed), setup)
    perfect = eqx.tree_at(
        lambda s: (s.ports.distribution.uncertainty, s.vehicle.aerodynamics.residual),
        setup,
        (0.0, 0.0),
    )
    white = dataclasses.replace(setup, prior=dataclasses.replace(setup.prior, correlated=False))
    found = {method: reconstruct(setup, record, method) for method in METHODS}
    # These sigmas are those of a truth with no model error, so screening has nothing to go by.
    found["no model errors"] = unscreened(perfect, record)
    found["white prior"] = reconstruct(white, record)

    print("\nLargest three-sigma bias [Pa] of each port (paper: under 10, and 25 uncompensated)")
    labels = ("fads", "hybrid", "no model errors")
    bias = {label: 3 * found[label].estimate.std["port_bias"].max(axis=0) for label in labels}
    print(pd.DataFrame(bias, index=setup.ports.names).T.round(1).to_string())

    back = record.time[np.asarray(setup.ports.saturated(record.pressures))[:, 1:].all(axis=1)][-1]
    print(f"\nNorth wind sigma [m/s] over 20 s before and after the ports return at {back:.0f} s")
    for method in METHODS:
        spans = [np.abs(record.time - back - shift) < 10 for shift in (-10, 10)]
        print(
            f"  {method:8}", *(f"{found[method].std['wind_north'][s].mean():6.2f}" for s in spans)
        )

    print("\nThree sigmas of the aerodynamic parameters (1 before the flight)")
    table = pd.DataFrame(
        {label: found[label].aero_parameters()["three_sigma"] for label in labels[1:]}
    )
    print(table.assign(paper=TABLE_2).round(3).to_string())

    print(
        "\nThe prior atmosphere's error taken as correlated, and as in the paper: east wind [m/s]"
    )
    for label in ("hybrid", "white prior"):
        error = found[label].mean["wind_east"] - truth["wind_east"]
        std = found[label].std["wind_east"]
        print(
            f"  {label:12} RMS error {np.sqrt(np.mean(error**2)):.1f}, RMS sigma "
            f"{np.sqrt(np.mean(std**2)):.1f}, 95% band holds {np.mean(abs(error) < 1.96 * std):.0%}"
        )


def unscreened(setup, record):
    estimate = smooth(*build(setup, record), method=EKF(iterations=2))
    return Reconstruction(*estimate.derive(air_data), estimate)


def timing(options):
    setup = example_setup()
    record = jax.block_until_ready(simulate_entry(jax.random.key(options.seed), setup).record)
    print(f"\nOne hybrid reconstruction of {record.time.size} steps")
    jax.clear_caches()
    jax.config.update("jax_enable_compilation_cache", False)
    reset_cache()
    for label in ("with compilation", "after it", "again"):
        wall, cpu = time.perf_counter(), time.process_time()
        jax.block_until_ready(reconstruct(setup, record))
        print(
            f"  {label:18}{time.perf_counter() - wall:6.2f} s ({time.process_time() - cpu:.2f} CPU)"
        )


if __name__ == "__main__":
    parts = ("methods", "failure", "paper", "timing")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--every", type=int, default=1, help="use one step in so many")
    parser.add_argument("--newtonian", action="store_true", help="filter without the tables")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checkpoint", help="a file from which an interrupted study resumes")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}")
    jax.config.update("jax_enable_x64", True)
    arguments.parts = arguments.parts or parts
    if {"methods", "failure"} & set(arguments.parts):
        dispersed(arguments)
    if "paper" in arguments.parts:
        paper(arguments)
    if "timing" in arguments.parts:
        timing(arguments)

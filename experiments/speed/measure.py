"""The benchmark's tables. What needs a cold start or a peak of memory runs in its own process."""

import functools
import json
import os
import platform
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import jax
import jax.numpy as jnp
import libraries
import numpy as np
from problems import PROBLEMS

import jaxrecon as rc

STEPS = 600
PEERS = {
    "dynamax": libraries.dynamax,
    "cuthbert": libraries.cuthbert,
    "kalman-py": libraries.kalman_py,
    "kalman-py sqrt": functools.partial(libraries.kalman_py, square_root=True),
    "filterpy": libraries.filterpy,
}
LIBRARIES = {"jaxrecon": libraries.jaxrecon, **PEERS}
TRACEABLE = ("jaxrecon", "dynamax", "cuthbert")  # the others take their noise as NumPy arrays
ALL_CORES = sorted(os.sched_getaffinity(0))


def prepare(cores):
    os.sched_setaffinity(0, cores)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_num_cpu_devices", len(cores))


def describe_machine():
    cpu = next(
        line for line in Path("/proc/cpuinfo").read_text().split("\n") if "model name" in line
    )
    names = ("jax", "dynamax", "cuthbert", "kalman-py", "filterpy")
    versions = ", ".join(f"{name} {version(name)}" for name in names)
    print(f"{cpu.split(': ')[1]}; Python {platform.python_version()}; {versions}")
    print(f"XLA_FLAGS={os.environ.get('XLA_FLAGS', '')}")


def table(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def seconds(work):
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def readings(problem, steps=STEPS):
    return jax.jit(problem.simulate, static_argnums=1)(jax.random.key(0), steps)[1]


def job(library, problem, work, y):
    """A call that does the work, or None if the library cannot."""
    run, ones = LIBRARIES[library](problem), jnp.ones(2)
    if work == "gradient":
        gradient = jax.jit(jax.grad(lambda scales, y: run(y, scales, False)[2]))
        return functools.partial(gradient, ones, y) if library in TRACEABLE else None
    if library == "filterpy" and work == "smoother":
        return None
    run = functools.partial(run, smoothing=work == "smoother")
    return functools.partial(jax.jit(run) if library in TRACEABLE else run, y, ones)


def disagreement(work, ours, theirs):
    """Means in sigmas, covariances as correlations, and the rest relative to its size."""
    if work == "gradient":
        return np.abs(theirs - ours).max() / np.abs(ours).max()
    (mean, cov, likelihood), (other_mean, other_cov, other_likelihood) = ours, theirs
    std = np.sqrt(np.einsum("kii->ki", cov))
    return np.max(
        [
            np.max(np.abs(other_mean - mean) / std),
            np.max(np.abs(other_cov - cov) / (std[:, :, None] * std[:, None])),
            abs(other_likelihood / likelihood - 1),
        ]
    )


def steps(models, turns):
    title = "Microseconds a step for jaxrecon, and how many times longer each peer takes"
    table(title, "Model", "States", "Work", "jaxrecon", *PEERS)
    notes = []
    for name in models:
        problem = PROBLEMS[name]()
        y = readings(problem)
        for work in ("filter", "smoother", "gradient"):
            jobs = {lib: call for lib in LIBRARIES if (call := job(lib, problem, work, y))}
            ours = jobs["jaxrecon"]()
            gaps = {lib: disagreement(work, ours, call()) for lib, call in jobs.items()}
            notes += [
                f"{name} {work}, {lib}: {gap:.1e}" for lib, gap in gaps.items() if not gap < 1e-5
            ]
            # filterpy takes a hundred times longer, so it sits most turns out.
            times = {lib: [] for lib in jobs}
            for turn in range(turns):
                for lib, call in jobs.items():
                    if lib != "filterpy" or turn < 3:
                        times[lib].append(seconds(call))
            ratios = {
                lib: f"{np.median(np.divide(taken, times['jaxrecon'][: len(taken)])):.1f}"
                + ("" if gaps[lib] < 1e-2 else " (disagrees)")
                for lib, taken in times.items()
            }
            own = f"{np.median(times['jaxrecon']) / STEPS * 1e6:.2f}"
            row(name, problem.mean.size, work, own, *(ratios.get(lib, "") for lib in PEERS))
    print("\nAnswers agree within 1e-5" + (", but for:" if notes else "."), *notes, sep="\n  ")


def in_new_process(function, *arguments, cores=ALL_CORES[:1]):
    request = json.dumps([function, cores, *arguments])
    return json.loads(subprocess.check_output([sys.executable, "-W", "ignore", __file__, request]))


def peak_megabytes():
    # `getrusage` would give the parent's peak, if that is higher.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def first_call(library, name):
    problem = PROBLEMS[name]()
    _ = rc.filter  # importing is not timed, for any library
    return seconds(job(library, problem, "filter", readings(problem))), peak_megabytes()


def cold(models, turns):
    names = [name for name in LIBRARIES if name != "kalman-py sqrt"]
    table("The first call of the filter: seconds, and the process's peak in MB", "Model", *names)
    for name in models:
        row(name, *("{:.2f}, {:.0f}".format(*in_new_process("first_call", n, name)) for n in names))


def our_study(problem, runs):
    model = libraries.jaxrecon_model(problem)(jnp.ones(2))
    clock = np.arange(float(STEPS))

    def study():
        (score,) = rc.monte_carlo(model, clock, runs=runs, progress=False).overall.values()
        return float(score.coverage.value)

    return study


def dynamax_study(problem, runs):
    run = libraries.dynamax(problem)

    def trial(key):
        truth, y = problem.simulate(key, STEPS)
        mean, cov, _ = run(y, jnp.ones(2), False)
        error, std = mean - truth, jnp.sqrt(jnp.diagonal(cov, axis1=1, axis2=2))
        nees = jnp.sum(error * jnp.linalg.solve(cov, error[..., None])[..., 0], axis=1)
        return jnp.abs(error) < 1.96 * std, error, error**2, std**2, nees

    @jax.jit
    def study(key):
        scores = jax.vmap(trial)(jax.random.split(key, runs))
        return [jnp.mean(score, axis=0, dtype=float) for score in scores]

    return lambda: float(study(jax.random.key(0))[0].mean())


def study_seconds(runs, turns=3):
    study = our_study(PROBLEMS["orbit"](), runs)
    study()
    return np.median([seconds(study) for _ in range(turns)]), peak_megabytes()


def montecarlo(models, turns, runs=1024):
    problem = PROBLEMS["orbit"]()
    studies = our_study(problem, runs), dynamax_study(problem, runs)
    coverages = [study() for study in studies]
    assert all(abs(coverage - 0.95) < 0.01 for coverage in coverages), coverages
    ours, theirs = np.array([[seconds(study) for study in studies] for _ in range(3)]).T

    def timed(cores):
        return in_new_process("study_seconds", runs, 9, cores=cores)[0]

    one, two = timed(ALL_CORES[:1]), timed(ALL_CORES[:2])
    # Two processes that share nothing show the most that the hardware can give.
    with ThreadPoolExecutor() as pool:
        apart = np.mean(list(pool.map(timed, [[core] for core in ALL_CORES[:2]])))
    title = f"Monte Carlo on the orbit, {runs} runs: simulate, filter, score"
    table(title, "Microseconds a step", "dynamax with vmap", "Gain from a second core", "Its limit")
    each = np.median(ours) / runs / STEPS * 1e6
    row(
        f"{each:.2f}",
        f"{np.median(theirs / ours):.1f}",
        f"{one / two:.2f}",
        f"{2 * one / apart:.2f}",
    )


def filter_seconds(steps):
    problem = PROBLEMS["pendulum"]()  # it stays on track however long it runs
    model = libraries.jaxrecon_model(problem)(jnp.ones(2))
    data = rc.Data(np.arange(steps), {"y": readings(problem, steps)})
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(rc.filter(model, data))) / 2**20
    taken = np.median([seconds(lambda: rc.filter(model, data)) for _ in range(5)])
    return taken, peak_megabytes(), size


def scaling(models, turns):
    table("Ten times the work", "Work", "Time ratio", "Added peak, MB", "Added output, MB")
    short, long = (in_new_process("filter_seconds", steps) for steps in (500_000, 5_000_000))
    added = (f"{b - a:.0f}" for a, b in zip(short[1:], long[1:], strict=True))
    row("Pendulum, 500,000 to 5,000,000 steps", f"{long[0] / short[0]:.1f}", *added)
    few, many = (in_new_process("study_seconds", runs) for runs in (500, 5000))
    row("Orbit, 500 to 5,000 runs", f"{many[0] / few[0]:.1f}", f"{many[1] - few[1]:.0f}", "")


if __name__ == "__main__":
    function, cores, *arguments = json.loads(sys.argv[1])
    prepare(cores)
    print(json.dumps(globals()[function](*arguments)))

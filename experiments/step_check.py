"""What it costs to check each step's length, and to be able to divide it.

The benchmark's models are made continuous, with each one's change over a step as its rate. Figures
are processor time over that of `divide=False`, with the runs taking turns.

    python experiments/step_check.py [model ...]
"""

import sys
import time

import jax
import numpy as np
from speed.problems import PROBLEMS

import jaxrecon as rc

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

STEPS, TURNS = 600, 40


def continuous(problem, divide):
    density = np.pad(problem.process_std, (0, problem.mean.size - problem.process_std.size))
    return rc.Model(
        rc.Gaussian(problem.mean, std=problem.std),
        rc.Continuous(
            lambda x, at: problem.step(x) - x, noise=rc.Noise(std=density), divide=divide
        ),
        {"y": rc.Sensor(lambda x, at: problem.measure(x), noise=rc.Noise(std=problem.sensor_std))},
    )


def timed(work, *arguments):
    start = time.process_time()
    result = jax.block_until_ready(work(*arguments))
    return time.process_time() - start, result


def measure(problem):
    data = rc.Data(np.arange(STEPS), {"y": problem.simulate(jax.random.key(0), STEPS)[1]})
    models = [continuous(problem, divide) for divide in (False, None, True)]
    jax.jit(rc.filter).lower(models[0], data)  # so that none pays for JAX's own first traces
    jax.clear_caches()
    compiling, programs = [], []
    for model in models:
        seconds, program = timed(lambda m=model: jax.jit(rc.filter).lower(m, data).compile())
        assert program(model, data).status.ok
        compiling.append(seconds)
        programs.append(program)
        jax.clear_caches()
    pairs = list(zip(programs, models, strict=True))
    runs = np.array([[timed(run, model, data)[0] for run, model in pairs] for _ in range(TURNS)])
    return np.median(runs / runs[:, :1], axis=0)[1:], np.array(compiling[1:]) / compiling[0]


if __name__ == "__main__":
    print("| Model | Checked: run | compile | Dividing: run | compile |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or PROBLEMS:
        run, compiling = measure(PROBLEMS[name]())
        ratios = [f"{ratio:.2f}" for pair in zip(run, compiling, strict=True) for ratio in pair]
        print(f"| {name} | {' | '.join(ratios)} |", flush=True)

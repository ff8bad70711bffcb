"""How often `diagnose` names the right addition, and how often it faults a right model.

A cart sways on a spring under random pushes. A `fix` and a `reference` read its position, and the
fix is given one fault at a time. Every truth is drawn here in NumPy.
"""

import argparse
from collections import Counter

import jax
import numpy as np
from scipy import linalg, signal

import jaxrecon as rc

jax.config.update("jax_enable_x64", True)

ROWS, FINE = 400, 10  # the truth takes ten steps between readings, which are one second apart
SPRING = np.array([[0.0, 1.0], [-(0.2**2), -0.04]])
PUSH, FIX, REFERENCE = 0.5, 1.0, 1.5
KINDS = ("offset", "slow error", "scale factor", "delay", "heavy tails")


def sway(x, at):
    return SPRING @ x


def position(x, at):
    return x[0]


def same(x, at):
    return x


def cart(push=PUSH, fix=FIX, reference=REFERENCE):
    return rc.Model(
        rc.Gaussian(np.zeros(2), std=100.0),
        rc.Continuous(sway, noise=rc.Noise(std=np.array([0.0, push]))),
        {
            "fix": rc.Sensor(position, noise=rc.Noise(std=float(fix))),
            "reference": rc.Sensor(position, noise=rc.Noise(std=float(reference))),
        },
    )


def gauss_markov(rng, count, std, time):
    decay = np.exp(-1 / time)
    pushes = rng.normal(size=count) * np.r_[1, np.full(count - 1, np.sqrt(1 - decay**2))]
    return std * signal.lfilter([1], [1, -decay], pushes)


def cart_record(rng, fault):
    step = linalg.expm(SPRING / FINE)
    pushes = rng.normal(size=(ROWS + 100) * FINE) * PUSH / FINE**0.5
    top, bottom = signal.ss2tf(step, [[0.0], [1.0]], [[1.0, 0.0]], [[0.0]])
    path, rows = signal.lfilter(top[0], bottom, pushes), FINE * np.arange(100, ROWS + 100)
    fix = path[rows - 4 * (fault == "delay")] * (1.07 if fault == "scale factor" else 1)
    fix += FIX * (rng.standard_t(3, ROWS) if fault == "heavy tails" else rng.normal(size=ROWS))
    fix += 0.6 * (fault == "offset") + gauss_markov(rng, ROWS, 1.0, 15) * (fault == "slow error")
    reference = path[rows] + REFERENCE * rng.normal(size=ROWS)
    reference[rng.random(ROWS) < 0.1] = np.nan
    return rc.Data(np.arange(ROWS), {"fix": fix, "reference": reference})


def confusion(draws, seed, tuned):
    print("\nTrue noise levels" if tuned else "\nEach noise level wrong by up to five times")
    print("| Made with |", " | ".join(KINDS), "| none | sensor named | size | faulted |")
    for index, fault in enumerate((*KINDS, "nothing")):
        named, sizes, pinned, faulted = Counter(), [], 0, 0
        for draw in range(draws):
            rng = np.random.default_rng([seed, index, draw])
            data, wrong = cart_record(rng, fault), 1 if tuned else 5 ** rng.uniform(-1, 1, 3)
            found = rc.diagnose(rc.filter(cart(*np.array([PUSH, FIX, REFERENCE]) * wrong), data))
            sensor, cure = next(iter(found.cures.items()), (None, None))
            named[cure.kind if cure else "none"] += 1
            faulted += not found.ok
            if cure and cure.kind == fault:
                pinned += sensor == "fix" or f"{fault} in fix" in " ".join(cure.alternatives)
                sizes.append(abs(cure.size))
        counts = " | ".join(str(named[kind]) for kind in (*KINDS, "none"))
        size = "{:.2g} to {:.2g}".format(*np.percentile(sizes, [10, 90])) if sizes else ""
        print(f"| {fault} | {counts} | {pinned} | {size} | {faulted} |", flush=True)


def false_alarms(draws, seed):
    faulted, cured = Counter(), Counter()
    for draw in range(draws):
        estimate = rc.filter(cart(), cart_record(np.random.default_rng([seed, 9, draw]), None))
        for confidence in (0.99, 0.9):
            found = rc.diagnose(estimate, confidence=confidence)
            faulted[confidence] += not found.ok
            cured[confidence] += bool(found.cures)
    for confidence in (0.99, 0.9):
        print(
            f"Right model, confidence {confidence}: {faulted[confidence]} of {draws} faulted, "
            f"{cured[confidence]} of them with a cure"
        )


def lone_sensor(draws, seed):
    """A slow walk under one sensor, whose error is larger than the walk's and may be as slow."""
    guess = rc.Model(
        rc.Gaussian(0.0, std=10.0),
        rc.Discrete(same, noise=rc.Noise(std=rc.Free(0.5))),
        {"fix": rc.Sensor(same, noise=rc.Noise(std=rc.Free(3.0)))},
    )
    print("\n| Slow error | Model | slow error named | another named | called too wide | passed |")
    for std, time in ((3.0, 50.0), (3.0, 1000.0), (0.0, 50.0)):
        counts = {"guess": np.zeros(4, int), "tuned": np.zeros(4, int)}
        for draw in range(draws):
            rng = np.random.default_rng([seed, 10, draw])
            walk = np.cumsum(0.05 * rng.normal(size=2000))
            fix = walk + gauss_markov(rng, 2000, std, time) + 0.5 * rng.normal(size=2000)
            data = rc.Data(np.arange(2000), {"fix": fix})
            for name, model in (("guess", guess), ("tuned", rc.tune(guess, data).model)):
                found = rc.diagnose(rc.filter(model, data))
                slow = [cure.kind == "slow error" for cure in found.cures.values()]
                counts[name] += any(slow), not all(slow), "wider than" in found.verdict, found.ok
        for name, row in counts.items():
            print(f"| {std:g} over {time:g}", name, *row, sep=" | ", end=" |\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["tuned", "untuned", "alarms", "lone"])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1, help="the tests were developed on seed 0")
    given = parser.parse_args()
    parts = {
        "tuned": lambda: confusion(given.draws, given.seed, tuned=True),
        "untuned": lambda: confusion(given.draws, given.seed, tuned=False),
        "alarms": lambda: false_alarms(5 * given.draws, given.seed),
        "lone": lambda: lone_sensor(given.draws, given.seed),
    }
    for part in given.parts:
        parts[part]()

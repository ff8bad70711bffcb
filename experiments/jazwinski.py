"""Jazwinski and Hipkins (1973): the J-adaptive filters, beside fixed and gradient-tuned noise.

    python experiments/jazwinski.py [noise] [identify] [single-pass] [--runs N] [--plot FILE.png]

Figures are medians over the runs. Tuning sees one further draw of the tracking, never the truth.
"""

import argparse
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

from jaxrecon.estimation import filter
from jaxrecon.physics.earth import orientation
from jaxrecon.report import plot_band
from jaxrecon.studies import Problem, run_trials
from jaxrecon.systems import orbit
from jaxrecon.systems.orbit import jazwinski_gravity

TRANSIENT = 400.0
KM = 1e3


class Run(eqx.Module):
    """An orbit trial that also records its last errors, and the acceleration that it finds."""

    problem: Problem
    values: dict
    after: jax.Array
    unmodelled: jax.Array
    window: jax.Array
    radial: jax.Array  # whether S is eq 28, or else the identity

    def __call__(self, key):
        drawn, truth = self.problem.truth(key)
        _, series, estimate, *_ = (
            replace(drawn, estimator=self.problem.estimator).using(self.values).solve(throw=False)
        )
        late = estimate.time[:, None] >= self.after
        scores = series.against(
            {name: jnp.where(late, true, jnp.nan) for name, true in truth.items()}
        )
        squares = {n: jnp.sum((scores.estimate[n] - scores.truth[n]) ** 2, axis=1) for n in truth}
        position = estimate.mean["position"]
        diagonal = -position / jnp.linalg.norm(position, axis=1, keepdims=True)
        found = jnp.where(self.radial, diagonal, 1.0) * estimate.mean["acceleration"]
        missed = jnp.sum((found - self.unmodelled) ** 2, axis=1)
        size = jnp.sum(self.unmodelled**2, axis=1)
        last = {name: (value - scores.truth[name])[-1] for name, value in scores.estimate.items()}
        record = {
            "acceleration": jnp.sqrt(missed.sum(where=self.window) / size.sum(where=self.window)),
            "last": jnp.concatenate([last["position"], last["velocity"]]),
            "found": found,
            **estimate.adaptation,
            **{f"{name}_rms": jnp.sqrt(jnp.nanmean(each)) for name, each in squares.items()},
        }
        return replace(scores, record=record)


def unmodelled(problem, truth):
    """The true acceleration less the filter's, in inertial axes."""
    to_fixed = orientation(5.0 * np.arange(len(truth))).to_fixed
    accelerations = jax.jit(jax.vmap(lambda field, r: field.acceleration(r), (None, 0)))
    fields = (jazwinski_gravity(), problem.gravity)
    true, known = (accelerations(field, np.matvec(to_fixed, truth[:, :3])) for field in fields)
    return np.vecmat(np.subtract(true, known), to_fixed)


def study(problem, truth, method, runs, *, rate=None, smoothed=False, window=(TRANSIENT, np.inf)):
    problem = replace(problem, acceleration_rate_std=rate)
    if method == "tuned":  # as a case runs it: nothing is set by hand
        problem = replace(problem, symmetry="identity", acceleration_std=None)
    posed, values = orbit.determination_problem(problem, method, truth=truth), {}
    if method == "tuned":
        values = orbit.determination_problem(orbit.draw_problem(problem, truth)).tune()[0].values
    time = 5.0 * np.arange(len(truth))
    after = min(TRANSIENT, time[-1])
    run = Run(
        posed if smoothed else replace(posed, estimator=filter),
        values,
        np.asarray(after),
        unmodelled(problem, truth),
        (window[0] <= time) & (time <= window[1]),
        np.asarray(problem.symmetry == "radial"),
    )
    return run_trials(run, runs=runs, progress=False)


def median(result, name):
    return np.nanmedian(result.records[name], axis=0)


def heading(title):
    print(f"\n{title}\n{'':34}position m  velocity cm/s  accel. error  95% band  lost")


def report(label, result):
    lost = np.sum(~(result.records["position_rms"] < 100.0))
    print(
        f"{label:34}{median(result, 'position_rms'):10.3g}"
        f"{100 * median(result, 'velocity_rms'):15.3g}{median(result, 'acceleration'):14.1%}"
        f"{result.overall['velocity'].coverage.value:10.1%}{lost:6}"
    )
    return result


def compare_noise(runs, panels):
    """Figures 1-10: a two-body filter, with 3 m and 1 cm/s of noise."""
    for mask in (5, 10):
        problem, truth = orbit.jazwinski_problem(elevation_mask=np.radians(mask))
        heading(f"Two-body filter, {mask} degree mask. The paper: about 3 m and 1-5 cm/s")
        for q in (1e-18, 1e-14, 1e-10):
            rate = np.sqrt(q) * KM
            report(
                f"fixed q = {q:g} km^2/s^6", study(problem, truth, "constant-q", runs, rate=rate)
            )
        held = report("J-A-U-bar, 1e-16 km^2/s^6", study(problem, truth, "u-bar", runs, rate=1e-5))
        adaptive = report("J-A-q-hat", study(problem, truth, "q-hat", runs))
        tuned = report("gradient-tuned, filter", study(problem, truth, "tuned", runs))
        report("gradient-tuned, smoothed", study(problem, truth, "tuned", runs, smoothed=True))
        gain = 1 - median(tuned, "velocity_rms") / median(adaptive, "velocity_rms")
        print(f"The tuned filter's velocity error is {gain:.0%} below J-A-q-hat's.")
        print(f"q-hat averages {median(adaptive, 'process')[80:].mean() / KM**2:.2g} km^2/s^6.")
        if mask == 5:
            results = {"J-A-q-hat": adaptive, "J-A-U-bar": held, "tuned filter": tuned}
            panels["Figures 1 and 9: two-body, x"] = (unmodelled(problem, truth), results, 0)
            panels["Figure 3: two-body, z"] = (unmodelled(problem, truth), results, 2)


def identify(runs, panels):
    """Figures 11-18: what the filters find of higher harmonics, and of the mascon."""
    base, truth = orbit.jazwinski_problem()
    for scale in (1.0, 0.1, 0.01):
        noise = {"range": 3.0 * scale, "range_rate": 0.01 * scale}
        gravity = jazwinski_gravity("j2-j3")
        problem = replace(base, gravity=gravity, noise=noise, acceleration_std=1e-4)
        heading(f"J2-J3 filter, noise {noise['range']:g} m and {scale:g} cm/s")
        results = {
            "J-A-q-hat": report("J-A-q-hat", study(problem, truth, "q-hat", runs)),
            "tuned filter": report("gradient-tuned, filter", study(problem, truth, "tuned", runs)),
        }
    panels["Figure 16: J2-J3, 3 cm, z"] = (unmodelled(problem, truth), results, 2)

    noise, gravity = {"range": 0.01, "range_rate": 1e-4}, jazwinski_gravity("oblate")
    problem = replace(base, gravity=gravity, noise=noise, acceleration_std=1e-4)
    heading("Only the mascon unmodelled, noise 1 cm and 0.01 cm/s; acceleration from 1200-2000 s")
    results = {
        label: report(label, study(problem, truth, method, runs, window=(1200, 2000), **options))
        for label, method, options in (
            ("J-A-q-hat", "q-hat", {}),
            ("J-A-U-bar, 1e-22 km^2/s^6", "u-bar", {"rate": 1e-8}),
            ("gradient-tuned, filter", "tuned", {}),
            ("gradient-tuned, smoothed", "tuned", {"smoothed": True}),
        )
    }
    panels["Figures 17 and 18: mascon, x"] = (unmodelled(problem, truth), results, 0)


def single_pass(runs, panels):
    """Table 1: errors at the end of the first station's pass."""
    base, truth = orbit.jazwinski_problem(stations=1)
    approximate = replace(base, gravity=jazwinski_gravity("j2-j3"))
    perfect = replace(base, gravity=jazwinski_gravity())
    cases = {
        "perfect model, EKF": (replace(perfect, acceleration_std=0.0), "constant-q", "225, 0.33"),
        "uncompensated EKF": (
            replace(approximate, acceleration_std=0.0),
            "constant-q",
            "856, 1.24",
        ),
        "J-A-q-hat": (approximate, "q-hat", "diverged"),
        "adaptive consider mode": (approximate, "consider", "385, 1.51"),
        "gradient-tuned, filter": (approximate, "tuned", ""),
    }
    print(f"\nOne pass of {5 * (len(truth) - 1)} s: size of the last error, by axis and in all")
    print(f"{'':24}{'position m':>28}{'velocity m/s':>32}  95% band  the paper's one run")
    for label, (problem, method, paper) in cases.items():
        result = study(problem, truth, method, runs)
        errors = result.records["last"].reshape(-1, 2, 3)
        sizes = np.concatenate([abs(errors), np.linalg.norm(errors, axis=2, keepdims=True)], axis=2)
        position, velocity = np.nanmedian(sizes, axis=0)
        columns = "".join([*(f"{v:7.1f}" for v in position), *(f"{v:8.3f}" for v in velocity)])
        print(f"{label:24}{columns}{result.overall['position'].coverage.value:10.1%}  {paper}")


def plot(panels, path):
    """The first run's estimates of the unmodelled acceleration, as the paper draws them."""
    size = (8, 3 * len(panels))
    figure, axes = pyplot.subplots(len(panels), figsize=size, layout="constrained", squeeze=False)
    for ax, (title, (true, results, axis)) in zip(axes[:, 0], panels.items(), strict=True):
        time = 5.0 * np.arange(len(true))
        for label, result in results.items():
            plot_band(time, result.records["found"][0, :, axis], ax=ax, label=label)
        plot_band(time, true[:, axis], ax=ax, label="truth", color="black")
        low, high = true[:, axis].min(), true[:, axis].max()
        limits = (1.7 * low - 0.7 * high, 1.7 * high - 0.7 * low)
        ax.set(title=title, xlabel="Time [s]", ylabel="Acceleration [m/s²]", ylim=limits)
    figure.savefig(path, dpi=90)


def main():
    parts = {"noise": compare_noise, "identify": identify, "single-pass": single_pass}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default, all")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--plot", help="where to save the plots of the acceleration")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    jax.config.update("jax_enable_x64", True)
    panels = {}
    for name in arguments.parts or parts:
        parts[name](arguments.runs, panels)
    if arguments.plot and panels:
        plot(panels, arguments.plot)


if __name__ == "__main__":
    main()

"""Time and memory of `jaxrecon reconstruct` on IMU records of 100,000 and a million rows.

    python experiments/imu_scaling.py

Both records are the lifting example's flight, sampled faster. Each is reconstructed by the default
method in a fresh process, from its CSV file to its report, with nothing compiled beforehand.
"""

import dataclasses
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxrecon.cases import write_example
from jaxrecon.cases.entry._lifting import DURATION, SAMPLE_RATE, case_at, fly, scenario
from jaxrecon.systems.entry import SensorNoise

jax.config.update("jax_enable_x64", True)


def write_record(folder, rows):
    """The accelerometers keep their noise density, and the gyros their noise per sample."""
    rows, setting = int(rows), scenario()
    write_example("lifting", folder)
    clock = np.linspace(0, DURATION, rows)
    faster = np.sqrt(rows / DURATION / SAMPLE_RATE)
    setting = dataclasses.replace(
        setting,
        time=clock,
        unit=eqx.tree_at(
            lambda unit: unit.attitude_walk, setting.unit, replace_fn=lambda walk: walk / faster
        ),
        noise=SensorNoise(faster * setting.noise.floor, faster * setting.noise.fraction),
    )
    flown = jax.device_get(fly(setting, jax.random.key(0)))
    header = ["time [s]", *(f"a{k} [m/s^2]" for k in "xyz"), *(f"w{k} [rad/s]" for k in "xyz")]
    table = np.column_stack([clock, flown.force, flown.rate])
    np.savetxt(f"{folder}/imu.csv", table, "%.7f", ",", header=",".join(header), comments="")
    case = case_at(flown.attitude)
    case = case.replace('"0.005 m/s^2"', f'"{0.005 * faster:.3g} m/s^2"')
    Path(folder, "case.toml").write_text(case)
    np.save(f"{folder}/truth.npy", [clock, flown.truth["temperature"]])


def measure(folder):
    command = [sys.executable, "-c", "from jaxrecon.cli import main; main()", "reconstruct"]
    cold = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    started = time.perf_counter()
    child = subprocess.Popen([*command, f"{folder}/case.toml", "--out", f"{folder}/out"], env=cold)
    _, status, usage = os.wait4(child.pid, 0)
    wall = time.perf_counter() - started
    profile = pd.read_csv(f"{folder}/out/profile.csv")
    truth = np.interp(profile["time_s"], *np.load(f"{folder}/truth.npy"))
    return {
        "exit code": os.waitstatus_to_exitcode(status),
        "CPU [s]": usage.ru_utime + usage.ru_stime,
        "wall [s]": wall,
        "peak memory [GB]": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "median temperature error [K]": (profile["temperature_k"] - truth).abs().median(),
    }


def main():
    found = {}
    for rows in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            # In a process of its own: a child's peak memory starts from its parent's.
            subprocess.run([sys.executable, __file__, folder, str(rows)], check=True)
            found[f"{rows:,} rows"] = measure(folder)
    table = pd.DataFrame(found)
    print(table.round(2).to_string())
    small, large = table.loc["CPU [s]"]
    print(f"Ten times the rows take {large / small:.2f} times the CPU time.")


if __name__ == "__main__":
    write_record(*sys.argv[1:]) if sys.argv[1:] else main()

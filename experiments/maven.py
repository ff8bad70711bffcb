"""MAVEN's periapsis 3302, read from its PDS4 label and fitted leg by leg.

python experiments/maven.py [--out DIR]

JAXRECON_DATA names the folder that holds maven/. With --out, the report shows the residuals.
"""

import argparse
import os
import tempfile
from pathlib import Path

import jax

from jaxrecon.cases import reconstruct, tune_case

jax.config.update("jax_enable_x64", True)

LABEL = "maven/mvn_acc_l3_pro-acc-p03302_20160610_v02_r01.xml"
CASE = """\
kind = "thermosphere"
title = "MAVEN periapsis 3302"

[atmosphere]
reference_altitude = "115 km"
molar_mass = "43 g/mol"
gravity = "3.45 m/s^2"
density = "1e-8 +/- 1e-8 kg/m^3"
temperature = "130 +/- 40 K"
slope = "0.5 +/- 2 K/km"

[readings]
legs = "separate"
every = 5  # the densities come each second, but change about every fifth
density_scale_uncertainty = "10 %"  # the label's figure for deep dips

[readings.file]
path = '{label}'

[readings.file.columns]
time = "Seconds from Periapsis"
altitude = "Areodetic altitude"
density = "1-sec density"
density_noise = "Sigma 1-sec density"
"""


def show(title, result):
    print(f"\n{title}\n{result.verdict}\n{result.tables['passes'].to_string(index=False)}")
    print(*result.warnings, sep="\n")
    rows = result.tables["residuals"]
    rows = rows[rows.altitude_m < 145e3]
    percent = 100 * (rows.measured_kg_m3 / rows.fitted_kg_m3 - 1)
    print(
        "RMS residual under 145 km [%]:",
        (percent**2).groupby(rows["pass"]).mean().pow(0.5).round(1).to_dict(),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path)
    label = Path(os.environ.get("JAXRECON_DATA", "../shared/data"), LABEL).resolve()
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "case.toml")
        case.write_text(CASE.format(label=label))
        show("With the archive's sigmas", reconstruct(case))
        tuning = tune_case(case, out=parser.parse_args().out)
    show(f"Tuned: {dict(tuning.settings)}", tuning.result)
    profile = tuning.result.table.to_dataframe().reset_index()
    print(profile[profile.altitude_m.isin([120e3, 130e3, 140e3, 150e3])].to_string(index=False))


if __name__ == "__main__":
    main()

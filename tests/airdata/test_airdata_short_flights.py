"""Parts of the example's flight, by models that each need a compilation of their own."""

import numpy as np
import pytest

from jaxrecon.cases import load_case, monte_carlo_case, reconstruct
from jaxrecon.cases.airdata._reading import read_flight

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_newtonian_models_stand_in_for_tables(edit, truth):
    shape = 'shape = "sphere-cone"\nhalf_angle = "70 deg"\nnose_radius = "1.125 m"'
    case = edit(
        (r'^table = "pressure.*\n.*', ""),
        (r'^table = "aerodynamics.*', shape),
        ("^# until.*", 'start = "55 s"\nuntil = "70 s"'),
    )
    setup = read_flight(load_case(case), "hybrid").setup
    assert setup.ports.distribution.uncertainty == 0.05
    assert setup.vehicle.aerodynamics.sigmas[0] == pytest.approx(0.03)
    result = reconstruct(case)
    assert result.ok and not result.warnings
    table, truth = result.to_pandas(), truth.set_index("time_s").loc[55:70]
    for name in ("density_kg_m3", "dynamic_pressure_pa", "mach", "alpha_deg", "beta_deg"):
        sigmas = (table[name] - truth[name]) / table[f"{name}_std"]
        assert np.sqrt(np.mean(sigmas.to_numpy() ** 2)) < 1.96, name
    # Newtonian theory is trusted to 5%, and seven ports share half of that variance.
    assert np.all(table["dynamic_pressure_pa_std"] < 0.05 * table["dynamic_pressure_pa"])


def test_monte_carlo_finds_sads_as_good_as_its_axial_coefficient(edit):
    case = edit(("^# until.*", 'start = "60 s"\nuntil = "63 s"'))
    score = monte_carlo_case(case, runs=60, method="sads", progress=False).study.overall
    assert score["dynamic_pressure"].std == pytest.approx(1.0, rel=0.1)  # Table 1: 3% at 3 sigma
    assert score["dynamic_pressure"].rmse.value == pytest.approx(1.0, rel=0.3)

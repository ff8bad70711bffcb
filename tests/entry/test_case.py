import json
import math
from functools import partial

import numpy as np
import pandas as pd
import pytest

from jaxrecon.cases import load_case, reconstruct
from jaxrecon.cases.entry._reading import read_case
from jaxrecon.io import InputError
from jaxrecon.physics.aerodynamics import Flow
from jaxrecon.physics.planets import value_at
from jaxrecon.systems.entry import bayesian, direct

AXIAL = "axial [m/s^2]"


def change_readings(case, change):
    path = case.parent / "accelerometer.csv"
    frame = pd.read_csv(path)
    frame[AXIAL] = change(frame[AXIAL])
    frame.to_csv(path, index=False)
    return case


@pytest.mark.parametrize("method", ["bayesian", "direct"])
def test_the_example_comes_back_with_its_error_budget(example, tmp_path, method):
    result = reconstruct(example, tmp_path, method=method)
    assert result.ok and not result.warnings
    profile, truth = pd.read_csv(tmp_path / "profile.csv"), pd.read_csv(example / "truth.csv")
    np.testing.assert_array_equal(profile["time_s"], truth["time_s"])
    for name in (
        "radius_m",
        "altitude_m",
        "speed_m_s",
        "density_kg_m3",
        "pressure_pa",
        "temperature_k",
    ):
        assert ((profile[name] - truth[name]) / profile[f"{name}_std"]).abs().median() < 3
    assert (profile["temperature_k"] - truth["temperature_k"]).abs().median() < 5
    assert json.loads((tmp_path / "summary.json").read_text())

    found = {"bayesian": partial(bayesian, budget=True), "direct": direct}[method](
        *read_case(load_case(example))[:2]
    ).profile
    assert "Error budget" in (tmp_path / "report.html").read_text()
    for name in ("density", "temperature"):
        total = sum(parts[name] for parts in found.variance.values())
        np.testing.assert_allclose(np.sqrt(total), found.std[name], rtol=0.01)
    share = np.sqrt(found.variance["aerodynamics"]["density"]) / found.mean["density"]
    assert np.nanmedian(share) == pytest.approx(0.03, rel=0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sign = 1", "sign = -1", "set sign = 1"),
        ('radius = "3522.2', 'radius = "125', "is it an altitude"),
        ('radius = "3522.2', 'altitude = "3522.2', "is it a radius"),
        ("5600 +/- 1 m/s", "5.6 m/s", "entry.speed"),
        ("-13 +/-", "13 +/-", "ascending"),
        ("600 kg", "600 g", "mass over area"),
        ('time = "0 s"', 'time = "500 s"', "only 0 readings"),
        ('"0.002 m/s^2"', '"0.02 km/s^2"', "accelerometer.noise"),
        ('"mars"', '"marz"', "mars"),
        ('diameter = "2.65 m"', "", "give diameter or area"),
        ('table = "ca.csv"', 'shape = "sphere-cone"', "half_angle"),
        ("-13 +/-", "-30 +/-", "underground"),
    ],
)
def test_nonsense_in_the_case_is_refused(edit, old, new, message):
    with pytest.raises(InputError, match=message):
        reconstruct(edit((old, new)), method="direct")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: a * 1000, "add up to"),
        (lambda a: a * 9.81, "add up to"),
        (lambda a: a / 1000, "thinner with depth"),
        (lambda a: a / 9.81, "thinner with depth"),
        (lambda a: a.clip(upper=50), 'saturated sensor. Set full_scale = "50 m/s'),
    ],
)
def test_nonsense_in_the_readings_is_refused(edit, change, message):
    with pytest.raises(InputError, match=message):
        reconstruct(change_readings(edit(), change), method="direct")


def test_too_low_an_entry_speed_shows_in_the_temperature(edit):
    result = reconstruct(edit(("5600 +/-", "5100 +/-")), method="direct")
    assert any("faster than in any known atmosphere" in warning for warning in result.warnings)


def test_coarse_rounding_is_not_taken_for_saturation(edit):
    case = change_readings(edit(('"0.002 m/s^2"', '"0.3 m/s^2"')), np.round)
    assert not read_case(load_case(case))[2].rejected


def test_a_declared_range_turns_saturation_into_a_listed_gap(edit, example):
    case = edit(("sign = 1", 'full_scale = "60 m/s^2"'))
    result = reconstruct(change_readings(case, lambda a: a.clip(upper=60)), method="direct")
    clipped = pd.read_csv(example / "accelerometer.csv")[AXIAL] >= 60
    assert len(result.tables["rejected"]) == clipped.sum() > 20
    assert np.isnan(result.table["density_kg_m3"].values[clipped]).all()
    speed = pd.read_csv(example / "truth.csv")["speed_m_s"].iloc[-1]
    assert abs(result.table["speed_m_s"][-1] - speed) < 3 * result.table["speed_m_s_std"][-1]


def test_a_table_must_cover_the_flight(edit):
    case = edit()
    for lowest, highest in ((0.5, 3), (2.5, 30)):
        table = pd.DataFrame(
            {"mach": np.linspace(lowest, highest, 9), "ca": np.linspace(1.5, 1.7, 9)}
        )
        table.to_csv(case.parent / "ca.csv", index=False)
        if highest == 3:
            with pytest.raises(InputError, match="does not cover"):
                reconstruct(case, method="direct")
        else:
            assert "does not cover" in reconstruct(case, method="direct").warnings[0]


def test_assumptions_and_a_parachute_are_pointed_out(edit):
    case = edit(('lift_to_drag = "0 +/- 0.002"', ""))
    change_readings(case, lambda a: a.where(a.index < 720, 6 * a))
    remarks = read_case(load_case(case))[2]
    assert any("zero lift was assumed" in note for note in remarks.notes)
    assert "parachute" in remarks.warnings[0]
    record, remarks = read_case(load_case(edit(('# until = "190 s"', 'until = "179 s"'))))[1:]
    assert record.time[-1] == 179 and not remarks.warnings


def test_own_planet_and_tables(edit, tmp_path):
    own = 'name = "Barsoom"\ngm = "42828 km^3/s^2"\nequatorial_radius = "3390 km"\n'
    own += 'rotation_rate = "350.89 deg/day"\nmolar_mass_table = "gas.csv"'
    case = edit(
        ('name = "mars"', own),
        ('mass = "600 kg"', 'mass_table = "mass.csv"'),
        ('radius = "3522.2', 'altitude = "130'),
        ('diameter = "2.65 m"', f'area = "{math.pi} m^2"'),
    )
    (tmp_path / "gas.csv").write_text("altitude [km],molar_mass [g/mol]\n200,30\n0,44\n")
    (tmp_path / "mass.csv").write_text("time [s],mass [kg]\n0,600\n200,500\n")
    grid = "alpha [deg],mach,ca\n10,2,1.3\n0,30,1.7\n0,2,1.5\n10,30,1.5\n"
    (tmp_path / "ca.csv").write_text(grid)
    entry = read_case(load_case(case))[0]
    assert entry.state.radius == pytest.approx(3520e3)
    assert entry.planet.rotation_rate == pytest.approx(7.0882e-5, rel=1e-4)
    assert value_at(entry.planet.gas.molar_mass, 100e3) == pytest.approx(0.037)
    assert entry.vehicle.sensitivity(100.0, 10.0, 1.0) == pytest.approx(50 * math.pi / 550)
    assert entry.vehicle.aerodynamics(Flow(0, 1, 16.0, 1, math.radians(5))) == pytest.approx(1.5)

    (tmp_path / "ca.csv").write_text(grid.removesuffix("10,30,1.5\n"))
    with pytest.raises(InputError, match="do not fill a grid"):
        read_case(load_case(case))

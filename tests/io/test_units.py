import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrecon.io import InputError
from jaxrecon.io._quantities import parse_quantity
from jaxrecon.io._units import column_name, conversion, unit_of_suffix

DEGREE = math.pi / 180


@pytest.mark.parametrize(
    ("unit", "like", "one_in_si"),
    [
        *[(u, "m/s^2", 1) for u in ("m/s²", "m/s2", "m s-2", "m·s⁻²", "m.s^-2", "M/SEC/SEC")],
        ("METERS/SECOND/SECOND", "m/s^2", 1),
        ("meters per second**2", "m/s^2", 1),
        ("g", "m/s^2", 9.80665),
        ("G", "m/s^2", 9.80665),
        ("µg", "m/s^2", 9.80665e-6),
        ("g", "kg", 1e-3),
        ("ft/s", "m/s", 0.3048),
        ("Km", "m", 1e3),
        ("MM", "m", 1e-3),
        ("Mm", "m", 1e6),
        ("NM", "m", 1852),
        ("KG/KM**3", "kg/m^3", 1e-9),
        ("J/KG K", "m^2/s^2/K", 1),
        ("MILLIBARS", "Pa", 100),
        ("mb", "Pa", 100),
        ("KPA", "Pa", 1e3),
        ("lb/ft^2", "Pa", 47.88025898),
        ("AMU", "g/mol", 1e-3),
        ("°C", "K", 274.15),
        ("deg F", "K", 255.92777778),
        ("°C/km", "K/m", 1e-3),
        ("°", "rad", DEGREE),
        ("deg/h", "rad/s", DEGREE / 3600),
        ("deg/sqrt(h)", "rad/s^0.5", DEGREE / 60),
        ("m/s^2/√Hz", "m/s^(3/2)", 1),
        ("rpm", "rad/s", math.pi / 30),
        ("1/km", "m^-1", 1e-3),
        ("%", "", 0.01),
        ("ppm", "", 1e-6),
        ("N/A", "", 1),
        *[(u, "m/s^2", 1) for u in ("METER PER SECOND SQUARED", "meter_per_second_squared")],
        ("metres per square second", "m/s^2", 1),
        ("KILOGRAM PER CUBIC KILOMETER", "kg/m^3", 1e-9),
        ("GRAMS PER CENTIMETER CUBED", "kg/m^3", 1e3),
        ("PER CUBIC CENTIMETER", "m^-3", 1e6),
        ("pounds per square inch", "Pa", 6894.757293),
        ("nautical miles per hour", "m/s", 1852 / 3600),
        ("degrees per root hour", "rad/s^0.5", DEGREE / 60),
        ("arc seconds", "rad", DEGREE / 3600),
        ("MILLI SECONDS", "s", 1e-3),
        ("DEGREES KELVIN", "K", 1),
        *[(u, "K", 274.15) for u in ("degrees Celsius", "degree_C", "degree celcius")],
        *[(u, "rad", DEGREE) for u in ("degrees_north", "degree_E", "degreesN", "degrees east")],
        ("per cent", "", 0.01),
        ("1e-6", "", 1e-6),
        ("0.001 kg m-3", "kg/m^3", 1e-3),
        ("second/256", "s", 1 / 256),
        ("counts", "", 1),
    ],
)
def test_units(unit, like, one_in_si):
    assert sum(conversion(unit, like)) == pytest.approx(one_in_si, rel=1e-9)


@pytest.mark.parametrize(
    ("unit", "like"),
    [
        ("deg", ""),
        ("%", "deg"),
        ("Hz", "rad/s"),
        ("mpa", "Pa"),
        ("dB", ""),
        ("degrees_west", "deg"),
        ("square", "m"),
        ("2", ""),
        ("10^3 m", "m"),
        ("m^9^9^9^9", "m"),
        ("m^99999999", "m"),
        ("m*" * 500 + "m", "m"),
        ("(" * 39 + "m", "m"),
        ("__import__('os')", "m"),
    ],
)
def test_units_that_are_refused(unit, like):
    with pytest.raises(InputError):
        conversion(unit, like)


@pytest.mark.parametrize("unit", ["m", "kg/m^3", "m/s^2", "Pa", "K", "deg/s", "K/km", "1/m"])
def test_our_own_column_names_give_their_unit_back(unit):
    found = unit_of_suffix(column_name("x", unit)[2:], unit)
    assert conversion(found, unit) == conversion(unit, unit)


@pytest.mark.parametrize(
    ("text", "like", "expected"),
    [
        ("3522.2 +/- 1.7 km", "m", (3522200, 1700)),
        ("3522.2±1.7km", "m", (3522200, 1700)),
        ("(3522.2 +- 1.7) km", "m", (3522200, 1700)),
        ("3522.2 km +/- 1700 m", "m", (3522200, 1700)),
        ("800 kg ± 1 %", "kg", (800, 8)),
        ("\u221211.5°", "deg", (-11.5 * DEGREE, 0)),
        ("20 +/- 2 °C", "K", (293.15, 2)),
        ("1.9D-6 kg/m³", "kg/m^3", (1.9e-6, 0)),
        ("2 1/km", "1/m", (2e-3, 0)),
        ("5 %", "", (0.05, 0)),
        ("0 +/- 2 %", "", (0, 0.02)),
        (2.6, "", (2.6, 0)),
    ],
)
def test_quantities(text, like, expected):
    assert parse_quantity(text, like) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "like", "message"),
    [
        (827, "kg", 'has no unit; write it like "827 kg"'),
        ("-11.5", "deg", "has no unit"),
        ("2,648 m", "m", "has a comma"),
        ("5 630 m/s", "m/s", "not a quantity"),
        ("2.6 +/- 5 %", "", "two ways"),
        ("3 km +/- 20", "m", "needs a unit after"),
        ("3 +/- -1 m", "m", "negative uncertainty"),
        ("1e999 m", "m", "too large"),
        (float("nan"), "", "not a quantity"),
        (True, "", "must be one quantity"),
    ],
)
def test_quantities_that_are_refused(text, like, message):
    with pytest.raises(InputError, match=message):
        parse_quantity(text, like)


PIECES = ["m", "km", "s", "g", "degC", "%", "sqrt", "nan", "pi", "dB", "1", "0", "12", "e99"]


@given(st.lists(st.sampled_from([*PIECES, *" /*^()-.±²√°_"]), max_size=10).map("".join))
@settings(max_examples=500)
def test_any_text_is_a_finite_quantity_or_an_input_error(text):
    try:
        value, std = parse_quantity(f"2 {text}", "m")
    except InputError as error:
        assert len(error.problems) == 1
    else:
        assert math.isfinite(value) and std >= 0

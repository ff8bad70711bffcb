import contextlib
import gzip
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrecon.io import InputError, file_format
from jaxrecon.io.crd import read_crd
from jaxrecon.io.icgem import read_icgem

HALF_C = 299792458 / 2

CRD = """\
00 made up
H1 CRD 2 2021 3 2 4
H2 SITE 7001 5 13 4 NETWORK
H3 ball 7603901 1155 8820 0 1 1
H4 1 2021 2 28 23 58 0 2021 3 1 0 3 0 0 0 1 0 1 0 2 0
C0 0 532.000 green las det
C0 0 1064.000 red las det
20 86300.0 1000.0 280.0 40 0
11 86350.123456789 0.05 green 2 120 30 40.0 na na na na 0 na
11 86350.123456789 0.0500000001 red 2 120 -1 -1 na na na na 0 na
11 100.0 0.04 green 1 120 10 20.0 na na na na 0 na
20 100.0 1002.0 282.0 60 0
H8
H9
"""

STATIC = """\
The radius of this field is made up.
begin_of_head
product_type gravity_field
modelname TOY
earth_gravity_constant 0.3986004415D+15
radius 6378136.3
max_degree 2
errors formal
tide_system zero_tide
key L M C S sigmaC sigmaS
end_of_head ======
gfc 0 0 1.0 0.0 0.0 0.0
gfc 2 1 1.0D-10 2.0D-9 1e-12 1e-12
gfc 2 2 2.4e-6 -1.4e-6 1e-12 1e-12
gfc 2 0 -4.8e-4 0.0 1e-12 0.0
"""
HEAD = STATIC[: STATIC.index("gfc 2 0")]
VARYING = HEAD + (
    "gfct 2 0 -4.8e-4 0.0 1e-12 0.0 20000101\n"
    "trnd 2 0 1e-8 0.0 1e-12 0.0\n"
    "acos 2 0 2e-8 0.0 1e-12 0.0 8.0\n"
    "asin 2 0 5e-8 0.0 1e-12 0.0 16.0\n"
)
PIECEWISE = HEAD.replace("errors", "format icgem2.0\nerrors") + (
    "gfct 2 0 -1.0 0.0 0 0 19900101.0000 20000101.0000\n"
    "trnd 2 0 1.0 0.0 0 0 19900101.0000 20000101.0000\n"
    "gfct 2 0 -4.8e-4 0.0 0 0 20000101.0000 20100101.0060\n"
    "trnd 2 0 1e-8 0.0 0 0 20000101.0000 20100101.0060\n"
    "acos 2 0 2e-8 0.0 0 0 20000101.0000 20100101.0060 8.0\n"
    "asin 2 0 5e-8 0.0 0 0 20000101.0000 20100101.0060 16.0\n"
)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("laser") / "file.gz"

    def save(text):
        path.write_bytes(gzip.compress(text.encode()))
        return path

    return save


def test_normal_points_come_with_their_weather_across_midnight(saved):
    message = read_crd(saved(CRD))
    rows = message.readings
    assert (file_format(saved(CRD)), message.warnings) == ("crd", ())
    assert list(rows["date"][1:]) == [
        "2021-02-28T23:59:10.123456789",
        "2021-03-01T00:01:40.000000000",
    ]
    assert list(rows["time_tag"]) == ["transmit", "transmit", "bounce"]
    for name, expected in {
        "value": HALF_C * np.array([0.05, 0.0500000001, 0.04]),
        "rms": HALF_C * np.array([40e-12, np.nan, 20e-12]),
        "shots": [30, np.nan, 10],
        "wavelength": [532e-9, 1064e-9, 532e-9],
        "pressure": [100050.123456789, 100050.123456789, 100200],
        "temperature": [280.50123456789, 280.50123456789, 282],
        "humidity": [0.450123456789, 0.450123456789, 0.6],
    }.items():
        np.testing.assert_allclose(rows[name], expected, rtol=1e-12)
    first = rows.iloc[0]
    assert (first.station, first.satellite, first.legs, first.time_scale) == (
        "7001",
        "ball",
        2,
        "UTC",
    )
    assert (first.troposphere_applied, first.center_of_mass_applied) == (False, True)


@pytest.mark.parametrize(
    ("day", "date"),
    [("2016 12 31", "2016-12-31T23:59:60.5"), ("2017 12 31", "2018-01-01T00:00:00.5")],
)
def test_second_86400_is_a_leap_second_only_on_a_day_that_has_one(saved, day, date):
    text = CRD.replace("2021 2 28", day).replace("86350.123456789", "86400.5")
    assert read_crd(saved(text)).readings["date"][0].startswith(date)


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("1 0 2 0\n", "1 0 2 1\n", "suspect"),
        ("1 0 2 0\n", "0 0 2 0\n", "own delay"),
        ("1002.0", "-1", "lacks some of its pressure"),
        ("C0 0 1064.000 red", "C0 0 1064.000 blue", "no C0 gives the wavelength"),
        ("13 4", "13 1", "time scale 1"),
        ("H8", "77 1 2\nH8", '"77" is not a CRD record'),
    ],
)
def test_what_a_crd_file_declares_is_passed_on(saved, old, new, warning):
    (said,) = read_crd(saved(CRD.replace(old, new))).warnings
    assert warning in said


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (read_crd, CRD[: CRD.index("H8")], "line 5: this pass has no H8"),
        (read_crd, CRD.replace("1 0 2 0\n", "1 0 1 0\n"), "3 lines.* two-way"),
        (read_crd, CRD.replace("11 100.0", "10 100.0"), "only normal points"),
        (read_crd, CRD.replace("0.04", "-1"), "line 11: a time of flight"),
        (read_crd, STATIC, "H1 CRD"),
        (read_icgem, CRD, "no end_of_head"),
        (read_icgem, VARYING, "needs a date"),
        (read_icgem, VARYING.replace("formal", "no"), "more numbers than"),
        (read_icgem, STATIC[:-16], "cut short"),
        (read_icgem, STATIC + "gfc 2 2 1 1 0 0", "second, different"),
        (read_icgem, STATIC.replace("gravity_field", "topography"), "product_type"),
        (lambda path: read_icgem(path, degree=3), STATIC, "goes to degree 2"),
        (lambda path: read_icgem(path, date="2011-01-01"), PIECEWISE, "holds at the date"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_a_faulty_file_is_refused_with_its_cause(saved, reader, text, cause):
    with pytest.raises(InputError, match=cause):
        reader(saved(text))


def test_a_static_field(saved):
    field = read_icgem(saved(STATIC))
    assert (field.gm, field.radius, field.tide_system) == (3.986004415e14, 6378136.3, "zero_tide")
    assert field.coefficients == {
        (2, 0): (-4.8e-4, 0),
        (2, 1): (1e-10, 2e-9),
        (2, 2): (2.4e-6, -1.4e-6),
    }
    assert (file_format(saved(STATIC)), field.warnings) == ("icgem", ())
    assert read_icgem(saved(STATIC), degree=1).coefficients == {}
    assert "lacks 1 of the terms" in read_icgem(saved(HEAD)).warnings[0]
    plain = read_icgem(saved(STATIC.replace("errors", "norm unnormalized\nerrors"))).coefficients
    assert plain[2, 0][0] == pytest.approx(-4.8e-4 / math.sqrt(5), rel=1e-14)
    assert plain[2, 2][0] == pytest.approx(2.4e-6 / math.sqrt(5 / 12), rel=1e-14)


@pytest.mark.parametrize("text", [VARYING, PIECEWISE], ids=["1.0", "2.0"])
def test_trends_and_periodic_terms_are_added_at_the_date(saved, text):
    field = read_icgem(saved(text), date="2004-01-01")  # four Julian years on
    assert field.coefficients[2, 0][0] == pytest.approx(-4.8e-4 + 4e-8 - 2e-8 + 5e-8, rel=1e-14)


@settings(max_examples=200)
@given(st.sampled_from([CRD, VARYING, PIECEWISE]), st.data())
def test_a_damaged_file_gives_finite_values_or_a_clear_error(saved, text, data):
    start = data.draw(st.integers(0, len(text)))
    junk = data.draw(st.text("09.-e na\nH", max_size=4))
    path = saved(text[:start] + junk + text[start + data.draw(st.integers(0, 20)) :])
    with contextlib.suppress(InputError):
        if text is CRD:
            assert np.isfinite(read_crd(path).readings["value"]).all()
        else:
            assert np.isfinite([*read_icgem(path, date="2004-01-01").coefficients.values()]).all()


def test_the_lageos_files_read_as_their_text_says(real_data):
    path = real_data / "lageos2" / "lageos2_20160214.npt"
    message = read_crd(path)
    rows = message.readings.sort_values("value")
    points = [line.split()[1:3] for line in path.read_text().splitlines() if line[:2] == "11"]
    seconds, flight_time = np.array(sorted(points, key=lambda point: float(point[1])), float).T
    np.testing.assert_allclose(rows["value"], HALF_C * flight_time, rtol=1e-15)
    dates = rows["date"].to_numpy("datetime64[ns]")
    of_day = (dates - dates.astype("datetime64[D]")) / np.timedelta64(1, "s")
    np.testing.assert_allclose(of_day, seconds, rtol=0, atol=1e-9)
    assert (len(rows), set(rows["station"])) == (95, {"7090", "7119", "7825", "7941"})
    assert not message.warnings and rows[["pressure", "wavelength"]].notna().all(axis=None)

    field = read_icgem(real_data / "lageos2" / "eigen-6s-truncated.gfc", date="2009-01-01")
    assert (len(field.coefficients), field.radius, field.warnings) == (230, 6378136.46, ())
    c20 = -4.84165299820e-04 + 4 * -1.26059939709e-11 + 4.10019292536e-11 + 3.33920225943e-11
    assert field.coefficients[2, 0][0] == pytest.approx(c20, rel=1e-14)

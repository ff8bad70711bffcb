"""The spans, frames and time scales that files declare, and what a case makes of them."""

import erfa
import jax
import numpy as np
import pytest
from scipy.integrate import quad

from jaxrecon.cases import reconstruct
from jaxrecon.cases.orbit._clock import CaseClock
from jaxrecon.cases.orbit._ephemeris import ephemeris_states
from jaxrecon.io import InputError
from jaxrecon.physics import earth, timescales
from jaxrecon.physics.tracking import _bending

DATE = "2004-04-06T07:51:28.386009"
EPOCH = timescales.to_tai(DATE, "UTC")
# One state in several frames, in km and km/s: the worked example of Vallado et al. (2006).
GCRF = [5102.508958, 6123.011401, 6378.136928, -4.74322016, 0.79053650, 5.53375528]
EXAMPLE = {
    "GCRF": GCRF,
    "ITRF-97": [-1033.4793830, 7901.2952754, 6380.3565958, -3.22563652, -2.87245145, 5.531924446],
    "TEME": [5094.1801621, 6127.6446595, 6380.3445327, -4.746131487, 0.785818041, 5.531931288],
    "TOD": [5094.5162030, 6127.3652784, 6380.3445327, -4.746088385, 0.786078324, 5.531931288],
    "MOD": [5094.0283745, 6127.8708164, 6380.2485164, -4.746263052, 0.786014045, 5.531790562],
}


def dates(time):
    return timescales.from_tai(timescales.after(EPOCH, time), "UTC")


def segment(time, states, frame="GCRF", extra=""):
    rows = "".join(
        f"{date} {' '.join(map(str, state))}\n"
        for date, state in zip(dates(time), states, strict=True)
    )
    return (
        f"META_START\nCENTER_NAME = EARTH\nREF_FRAME = {frame}\nTIME_SYSTEM = UTC\n{extra}"
        f"META_STOP\n{rows}"
    )


def sp3(frame, state):
    position, velocity = (
        "".join(f"{x:14.6f}" for x in v) for v in np.reshape(state, (2, 3)) * [[1], [1e4]]
    )
    return (
        f"#dV2004  4  6  7 51 28.38600900       1 ORBIT {frame:5} FIT TEST\n%c L  cc UTC\n"
        f"*  2004  4  6  7 51 28.38600900\nPL01{position}\nVL01{velocity}\nEOF\n"
    )


@pytest.fixture
def inertial(tmp_path):
    def read(text, time=(0.0,)):
        (path := tmp_path / "orbit.txt").write_text(text)
        warnings = []
        states, _ = ephemeris_states(
            path, None, CaseClock(EPOCH, "UTC"), np.array(time), warnings.append
        )
        return states / 1e3, warnings

    return read


def assert_is_the_example(state, metres=1):
    np.testing.assert_allclose(state[:3], GCRF[:3], rtol=0, atol=1e-3 * metres)
    np.testing.assert_allclose(state[3:], GCRF[3:], rtol=0, atol=1e-6 * metres)


@pytest.mark.parametrize("frame", EXAMPLE)
def test_a_declared_frame_is_honoured(inertial, frame):
    for text in (segment([0], [EXAMPLE[frame]], frame), sp3(frame[:4], EXAMPLE[frame])):
        (state,), warnings = inertial(text)
        # The example's true equinox is that of the 1980 theory, 0.05" from the present one.
        assert_is_the_example(state, metres=2 if frame == "TOD" else 1)
        assert not warnings


def test_a_frame_of_epoch_keeps_its_axes(inertial):
    text = segment([3e7], [EXAMPLE["TEME"]], "TEME", f"REF_FRAME_EPOCH = {DATE}\n")
    assert_is_the_example(inertial(text, [3e7])[0][0])


def test_a_frame_that_is_not_known_is_never_passed_over(inertial):
    for frame in ("J2000_ECLIPTIC", "TEMEOFEPOCH", "RTN"):
        with pytest.raises(InputError, match=frame):
            inertial(segment([0], [GCRF], frame))
    with pytest.raises(InputError, match="ECI is not supported"):
        inertial(sp3("ECI", GCRF))
    assert "taken as Earth-fixed" in inertial(sp3("ABCDE", GCRF))[1][0]


def test_states_outside_the_useable_span_only_serve_to_interpolate(inertial):
    def circle(time, radius):
        cosine, sine, zero = np.cos(time / 1e3), np.sin(time / 1e3), 0 * time
        return radius * np.column_stack([cosine, sine, zero, -sine / 1e3, cosine / 1e3, zero])

    grid, text = np.arange(0.0, 1201, 60), ""
    for radius, span in ((7000, [100, 600]), (7001, [600, 1100])):
        useable = "USEABLE_START_TIME = {}\nUSEABLE_STOP_TIME = {}\n".format(*dates(span))
        text += segment(grid, circle(grid, radius), extra=useable)
    time = np.array([60.0, 110, 590, 610, 1100, 1140])
    expected = circle(time, np.array([[np.nan, 7000, 7000, 7001, 7001, np.nan]]).T)
    np.testing.assert_allclose(inertial(text, time)[0], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("tracking", "cause"),
    [
        ("TIMETAG_REF = TRANSMIT|RANGE", "cannot model range timed at transmission"),
        ("ANGLE_TYPE = XEYN|ANGLE_1", "cannot model x_east"),
        ("ANGLE_TYPE = RADEC\nREFERENCE_FRAME = ICRF|ANGLE_2", "cannot model declination"),
        ("H1 CRD 2 2021 3 2 4", "CRD format, which a case cannot model"),
    ],
)
def test_a_case_refuses_tracking_that_it_cannot_model(tmp_path, tracking, cause):
    if "|" in tracking:
        tracking = (
            "META_START\nTIME_SYSTEM = UTC\nPARTICIPANT_1 = A\nPARTICIPANT_2 = B\n{}\nMETA_STOP\n"
            "DATA_START\n{} = 2020-001T00:00:00 45\nDATA_STOP\n"
        ).format(*tracking.split("|"))
    (tmp_path / "pass.txt").write_text(tracking)
    (tmp_path / "stations.csv").write_text("station,x [km],y [km],z [km]\nA,6378,0,0\n")
    (tmp_path / "case.toml").write_text(
        'kind = "orbit"\n[tracking]\nfile = "pass.txt"\nstations = "stations.csv"\n[initial]\n'
        'file = "pass.txt"\nposition_uncertainty = "1 m"\nvelocity_uncertainty = "1 m/s"\n'
    )
    with pytest.raises(InputError, match=cause):
        reconstruct(tmp_path / "case.toml")


@pytest.mark.parametrize(
    ("scale", "date"),
    [
        *((scale, "2017-01-01T00:00:17.5") for scale in ("GPS", "GAL", "QZS", "IRN")),
        ("BDT", "2017-01-01T00:00:03.5"),
        ("GLO", "2016-12-31T23:59:60.5"),
        ("GLONASS", "2017-01-01T02:59:60.5"),
    ],
)
def test_each_navigation_system_dates_the_leap_second_of_2016(scale, date):
    instant = np.datetime64("2017-01-01T00:00:36.5")
    assert timescales.to_tai(date, scale) == instant
    assert timescales.from_tai(instant, scale) == date + "0" * 8


def test_tdb_is_erfas():
    tt = erfa.taitt(*erfa.dtf2d("TAI", 2020, 4, 3, 6, 0, 0.0))
    *_, clock = erfa.d2dtf("TDB", 9, *erfa.tttdb(*tt, erfa.dtdb(*tt, 0.0, 0.0, 0.0, 0.0)))
    date, instant = "2020-04-03T{:02}:{:02}:{:02}.{:09}".format(*clock.item()), "2020-04-03T06:00"
    assert float(date[17:]) - 32.184 == pytest.approx(1.66e-3, abs=5e-5)  # the yearly peak
    assert timescales.from_tai(np.datetime64(instant), "TDB") == date
    assert abs(timescales.seconds_since(instant, timescales.to_tai(date, "TDB"))) < 2e-9


def test_a_frame_of_date_needs_one():
    with pytest.raises(ValueError, match="needs a date"):
        earth.frame_transform("teme", 0.0)


def test_radio_refraction_matches_erfa_high_up_and_a_traced_ray_low_down():
    def traced(apparent, height, radius=6371e3):
        def index(z):
            return 1 + 317.7e-6 * np.exp(-z / 7350)

        def turning(root):
            z, impact = height + root**2, index(height) * (radius + height) * np.cos(apparent)
            tangent = impact / np.sqrt((index(z) * (radius + z)) ** 2 - impact**2)
            return 2 * root * (1 - 1 / index(z)) / 7350 * tangent

        return quad(turning, 0, 450)[0]

    high, low = np.radians([15, 20, 30, 45, 80]), np.radians([0.9, 2.5, 6, 12, 0.9, 6])
    heights = np.array([0.0] * 9 + [2500.0] * 2)
    a, b = erfa.refco(1013.25, 15.0, 0.585, 3e4)  # 7.5 g/m^3 of vapour, and waves of 3 cm
    expected = np.r_[a / np.tan(high) + b / np.tan(high) ** 3, [*map(traced, low, heights[5:])]]
    found = jax.jit(_bending)(np.r_[high, low] - expected, heights)
    np.testing.assert_allclose(found, expected, rtol=3e-3)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special
from scipy.spatial.transform import Rotation

from jaxrecon.physics import earth, timescales
from jaxrecon.physics.gravity import GravityField, Mascon, egm2008, third_body_acceleration
from jaxrecon.physics.planets import EARTH
from jaxrecon.physics.tracking import LIGHT_SPEED, Site, observe

pytestmark = pytest.mark.usefixtures("unoptimised")

GM, RADIUS = 3.986032e14, 6378164.1
POINT = np.array([3.1e6, -4.2e6, 5.0e6])
accelerate = jax.jit(GravityField.acceleration)


def test_gravity_matches_the_corrected_closed_forms_of_jazwinski_and_hipkins():
    j2, j3, j4 = 1.08265e-3, -2.546e-6, -1.649e-6
    c22, s22, c31 = 1.536e-6, -0.872e-6, 2.091e-6
    terms = {(2, 0): (-j2, 0), (3, 0): (-j3, 0), (4, 0): (-j4, 0)}
    terms |= {(2, 2): (c22, s22), (3, 1): (c31, 0)}
    field = GravityField.from_coefficients(GM, RADIUS, terms, normalized=False)

    p = POINT / RADIUS
    (x, y, z), r, (ex, ey, ez) = p, np.linalg.norm(p), np.eye(3)
    s = (z / r) ** 2
    total = -p / r**3 + 1.5 * j2 / r**5 * ((5 * s - 1) * p - 2 * z * ez)
    total += j3 / 2 / r**5 * ((35 * s - 15) * z * p / r**2 - (15 * s - 3) * ez)
    total += 15 * j4 / 8 / r**7 * ((21 * s**2 - 14 * s + 1) * p + (4 - 28 / 3 * s) * z * ez)
    total += 3 * c22 / r**5 * (-5 * (x**2 - y**2) / r**2 * p + 2 * x * ex - 2 * y * ey)
    total += 3 * s22 / r**5 * (-10 * x * y / r**2 * p + 2 * x * ey + 2 * y * ex)
    axial = (4 * z**2 - y**2 - 3 * x**2) * ex - 2 * x * y * ey + 8 * x * z * ez
    total += 1.5 * c31 / r**7 * (-7 * x / r**2 * (4 * z**2 - x**2 - y**2) * p + axial)
    np.testing.assert_allclose(accelerate(field, POINT), total * GM / RADIUS**2, rtol=1e-13)


def test_normalised_harmonics_up_to_degree_20_match_scipy():
    rng = np.random.default_rng(0)
    terms = {(n, m): 1e-6 * rng.normal(size=2) for n in range(2, 21) for m in range(n + 1)}
    r = np.linalg.norm(POINT)
    colatitude, longitude = np.arccos(POINT[2] / r), np.arctan2(POINT[1], POINT[0])
    expected = 0.0
    for (n, m), (c, s) in terms.items():
        harmonic = special.sph_harm_y(n, m, colatitude, longitude) * (-1) ** m
        harmonic *= np.sqrt(4 * np.pi * (2 if m else 1)) * (RADIUS / r) ** n
        expected += c * harmonic.real + s * harmonic.imag
    potential = jax.jit(GravityField.potential)(
        GravityField.from_coefficients(GM, RADIUS, terms), POINT
    )
    assert potential * r / GM - 1 == pytest.approx(expected, rel=1e-8)


def test_gravity_over_the_pole_is_finite_and_is_j2s():
    pole = jnp.array([0.0, 0.0, 7.4e6])
    np.testing.assert_allclose(accelerate(egm2008(2, 0), pole), EARTH.gravity(pole), rtol=1e-7)
    assert np.isfinite(jax.jit(jax.jacfwd(egm2008().acceleration))(pole)).all()


def test_a_mascon_and_a_third_body_follow_equation_29():
    place = np.array([4.9e6, 3.9e6, 0.0])
    gap = POINT - place
    expected = -2e7 * (gap / np.linalg.norm(gap) ** 3 + place / np.linalg.norm(place) ** 3)
    field = egm2008(0, mascons=(Mascon(2e7, place),))
    extra = accelerate(field, POINT) - accelerate(egm2008(0), POINT)
    np.testing.assert_allclose(extra, expected, rtol=1e-7)
    np.testing.assert_allclose(jax.jit(third_body_acceleration)(POINT, 2e7, place), expected)


@pytest.mark.parametrize("term", [(0, 0), (2, 3), (21, 0)])
def test_an_impossible_harmonic_is_refused(term):
    with pytest.raises(ValueError, match=f"degree {term[0]} and order {term[1]}"):
        GravityField.from_coefficients(GM, RADIUS, {term: (1e-6, 0.0)})


def test_time_scales_differ_by_their_published_offsets():
    read = {
        scale: timescales.to_tai("2018-12-24T21:56:00", scale) for scale in ("UTC", "GPS", "TT")
    }
    offsets = {s: timescales.seconds_since("2018-12-24T21:56:00", t) for s, t in read.items()}
    assert offsets == pytest.approx({"UTC": 37.0, "GPS": 19.0, "TT": -32.184}, abs=1e-9)


def test_a_leap_second_is_counted_and_written_back():
    dates = ["2016-12-31T23:59:59.5", "2016-12-31T23:59:60.5", "2017-01-01T00:00:00.5"]
    instants = timescales.to_tai(dates, "UTC")
    np.testing.assert_array_equal(timescales.seconds_since(instants[0], instants), [0, 1, 2])
    assert list(timescales.from_tai(instants, "UTC")) == [date + "0" * 8 for date in dates]


@pytest.mark.parametrize("date", ["2018-12-31T23:59:60", "2018-02-30", "12/01/2018", "2999-01-01"])
def test_an_impossible_date_is_named(date):
    with pytest.raises(ValueError, match=date):
        timescales.to_tai(date, "UTC")


def test_frames_match_the_worked_example_of_vallado_and_others_2006():
    epoch = timescales.to_tai("2004-04-06T07:51:28.386009", "UTC")
    fixed = [-1033479.3830, 7901295.2754, 6380356.5958, -3225.636520, -2872.451450, 5531.924446]
    gcrf = [5102508.958, 6123011.401, 6378136.928, -4743.22016, 790.53650, 5533.75528]
    inertial = np.linalg.solve(earth.frame_transform("earth-fixed", 0.0, epoch), fixed)
    np.testing.assert_allclose(inertial[:3], gcrf[:3], atol=0.5, rtol=0)
    np.testing.assert_allclose(inertial[3:], gcrf[3:], atol=5e-4, rtol=0)
    assert earth.orientation_is_tabulated(epoch)
    assert not earth.orientation_is_tabulated(np.datetime64("2150-01-01"))


def test_the_sun_and_the_moon_line_up_at_the_eclipse_of_2017():
    epoch = timescales.to_tai("2017-08-21T18:25:32", "UTC")
    sun, moon = (earth.third_body_state(body, 0.0, epoch)[0] for body in ("sun", "moon"))
    axis = (sun - moon) / np.linalg.norm(sun - moon)
    assert moon @ axis > 0
    # The shadow's axis passed 0.4367 Earth radii from the centre.
    assert np.linalg.norm(np.cross(moon, axis)) / 6378137 == pytest.approx(0.4367, abs=0.005)


STATION = earth.geodetic_to_fixed(0.3, 0.2, 0.0)
SPIN = np.array([0.0, 0.0, EARTH.rotation_rate])
SITE = Site(STATION, earth.east_north_up(STATION), SPIN, 0.0)
look = jax.jit(observe, static_argnames=("light_time", "refraction"))


def satellite(time):
    """A circular orbit, in closed form."""
    radius = 7.4e6
    rate = np.sqrt(EARTH.gm / radius**3)
    plane = Rotation.from_euler("xz", [1.0, 0.1]).as_matrix()
    cos, sin = np.cos(rate * time + 0.2), np.sin(rate * time + 0.2)
    return radius * plane @ [cos, sin, 0], radius * rate * plane @ [-sin, cos, 0]


def station(time):
    return Rotation.from_rotvec(SPIN * time).apply(STATION)


def exact_range(time, light_time):
    def leg(source, receiver, received):
        def miss(length):
            return np.linalg.norm(source(received - length / LIGHT_SPEED) - receiver) - length

        return optimize.brentq(miss, 0, 1e8, xtol=1e-9)

    if light_time == "none":
        return np.linalg.norm(satellite(time)[0] - station(time))
    down = leg(lambda t: satellite(t)[0], station(time), time)
    bounce = time - down / LIGHT_SPEED
    return (
        down if light_time == "one-way" else (down + leg(station, satellite(bounce)[0], bounce)) / 2
    )


@pytest.mark.parametrize("light_time", ["none", "one-way", "two-way"])
def test_range_and_its_rate_match_the_solved_light_time_equation(light_time):
    seen = look(*satellite(0.0), SITE, light_time=light_time)
    assert seen.range == pytest.approx(exact_range(0.0, light_time), abs=1e-6)
    slope = (exact_range(0.01, light_time) - exact_range(-0.01, light_time)) / 0.02
    assert seen.range_rate == pytest.approx(slope, abs=2e-5)


def test_a_doppler_count_gives_the_mean_range_rate():
    mean = (exact_range(5.0, "two-way") - exact_range(-5.0, "two-way")) / 10
    counted = look(*satellite(0.0), SITE, light_time="two-way", count_time=10.0).range_rate
    assert counted == pytest.approx(mean, abs=2e-4)
    assert abs(look(*satellite(0.0), SITE, light_time="two-way").range_rate - mean) > 0.1


def test_angles_and_refraction_at_a_known_geometry():
    place = earth.geodetic_to_fixed(0.0, 0.0)
    site = Site(place, earth.east_north_up(place), SPIN, 0.0)
    elevation = np.radians(10.0)
    east = place + 2e6 * np.array([np.sin(elevation), np.cos(elevation), 0.0])
    velocity = np.array([1e3, -6e3, 3e3])
    plain, bent = look(east, velocity, site), look(east, velocity, site, refraction=True)
    assert (plain.azimuth, plain.elevation) == pytest.approx((np.pi / 2, elevation))
    # At 10 degrees a radio ray is lifted by about 0.09 degrees and delayed by about 13 m.
    assert np.degrees(bent.elevation - elevation) == pytest.approx(0.09, abs=0.01)
    assert bent.range - plain.range == pytest.approx(13.4, abs=0.5)

    def delay(time):
        moved = Rotation.from_rotvec(-SPIN * time).apply(east + velocity * time)
        return (
            look(moved, velocity, site, refraction=True).range - look(moved, velocity, site).range
        )

    slope = (delay(0.1) - delay(-0.1)) / 0.2
    assert bent.range_rate - plain.range_rate == pytest.approx(float(slope), rel=1e-3)

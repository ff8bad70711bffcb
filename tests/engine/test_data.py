"""Data as people hold it: dates, tables, gaps, and several clocks."""

import datetime as dt
import pickle
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_index_equal

import jaxrecon as rc
from jaxrecon.model._data import with_times
from jaxrecon.model._dates import as_clock

pytestmark = pytest.mark.usefixtures("unoptimised")

# The clocks of Paris go forward in the night, so these walls' times are not the steps.
PARIS = pd.DatetimeIndex(["2024-03-31 01:00", "2024-03-31 03:00", "2024-03-31 03:00:00.25"])
PARIS = PARIS.tz_localize("Europe/Paris")
NAIVE, SECONDS = PARIS.tz_convert("UTC").tz_localize(None), [0, 3600, 3600.25]
WALK = rc.Model(
    rc.Gaussian(0.0, std=1.0),
    rc.Discrete(lambda x, at: x + at.dt),
    {"y": rc.Sensor(lambda x, at: x - at.t, noise=rc.Noise(std=1.0))},
)

CLOCKS = {
    "zoned index": (PARIS, PARIS),
    "zoned series": (pd.Series(PARIS), PARIS),
    "zoned datetimes": (list(PARIS.to_pydatetime()), PARIS),
    "zoned objects": (PARIS.to_numpy(), PARIS),
    "zoned xarray": (xr.DataArray([1, 2, 3], {"time": PARIS}).time, PARIS),
    "offsets": ([dt.datetime.fromisoformat(each.isoformat()) for each in PARIS], None),
    "numpy": (NAIVE.to_numpy().astype("M8[ms]"), NAIVE.as_unit("ms")),
    "numpy scalars": (list(NAIVE.to_numpy()), NAIVE),
    "xarray": (xr.DataArray(NAIVE.to_numpy()), NAIVE),
    "differences": (PARIS - PARIS[0], PARIS - PARIS[0]),
    "timedeltas": ([dt.timedelta(seconds=s) for s in SECONDS], PARIS - PARIS[0]),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_dates_become_seconds_and_come_back(name):
    given, expected = CLOCKS[name]
    data = rc.Data(given, {})
    assert_array_equal(data.time, SECONDS)
    if expected is None:
        assert (data.dates.index() == PARIS).all()
    else:
        assert_index_equal(pickle.loads(pickle.dumps(data)).dates.index(), expected)


def test_days_months_and_nanoseconds_are_exact():
    assert_array_equal(rc.Data([dt.date(1500, 1, 1), dt.date(1500, 1, 3)], {}).time, [0, 172800])
    assert_array_equal(
        rc.Data(pd.period_range("2024-02", periods=2, freq="M"), {}).time[1], 2505600
    )
    fine = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 3, 6], unit="ns")
    assert_array_equal(rc.Data(fine, {}).time, [0, 3e-9, 6e-9])
    assert_index_equal(rc.Data(fine, {}).dates.index(), fine)


def test_results_give_the_dates_back():
    data = rc.Data(PARIS, {"y": [0.0, 0.0, 50.0]})
    estimate = rc.filter(WALK, data, outliers=rc.Gate())
    assert_allclose(estimate.mean, SECONDS)
    assert_index_equal(estimate.to_pandas().index, PARIS, check_names=False)
    assert_index_equal(estimate.to_xarray().indexes["time"], PARIS, check_names=False)
    assert estimate.rejected()["time"].tolist() == [PARIS[2]]
    assert "from 2024-03-31 01:00:00+01:00" in str(estimate)


def test_records_of_other_dates_share_a_program_and_stack():
    clocks = [PARIS, (PARIS + pd.Timedelta(days=400)).as_unit("ns")]
    records = [rc.Data(clock, {"y": np.ones(3)}) for clock in clocks]
    assert jax.tree.structure(records[0]) == jax.tree.structure(records[1])
    stacked = jax.jit(lambda *each: jax.tree.map(lambda *c: jnp.stack(c), *each))(*records)
    assert_index_equal(jax.tree.map(lambda c: c[1, 1:], stacked).dates.index(), clocks[1][1:])


def test_a_later_time_is_put_on_the_records_clock():
    data = rc.Data(PARIS, {})
    like, later = (data.time, data.dates), PARIS[0] + pd.Timedelta("90.5s")
    seconds, _ = as_clock(later.tz_convert("Asia/Tokyo"), "time", like)
    assert seconds.shape == () and seconds == 90.5
    assert as_clock(90.5, "time", like)[1].index()[0] == later
    with pytest.raises(TypeError, match="without a time zone"):
        as_clock(NAIVE[0], "time", like)
    with pytest.raises(TypeError, match="plain numbers"):
        as_clock(later, "time", (data.time, None))


MASKED = np.ma.masked_equal([[1, -999], [2, 3]], -999)
TABLES = {
    "None": [[1, None], [2, 3]],
    "NA": [[1, pd.NA], [2, Decimal(3)]],
    "objects": np.array([[1, None], [2, 3]]),
    "mask": MASKED,
    "masked rows": list(MASKED),
    "masked entries": [list(row) for row in MASKED],
    "nullable frame": pd.DataFrame({"a": [1, 2], "b": [None, 3]}).convert_dtypes(),
    "big-endian": np.array([[1, nan], [2, 3]], ">f8"),
    "big-endian mask": MASKED.astype(">i2"),
    "long double": np.array([[1, nan], [2, 3]], np.longdouble),
    "differences": np.array([[1000, "NaT"], [2000, 3000]], "m8[ms]"),
}


@pytest.mark.parametrize("name", TABLES)
def test_every_kind_of_gap_is_nan(name):
    table, expected = TABLES[name], [[1, nan], [2, 3]]
    data = rc.Data([0, 1], {"y": table}, {"u": table})
    merged = rc.Data.merge({"y": ([0, 1], table)}, {"u": ([0, 1], table)})
    for found in (data.readings["y"], data.inputs["u"], merged.readings["y"], merged.inputs["u"]):
        assert_array_equal(found, expected)


def test_none_stands_for_a_whole_row():
    assert_array_equal(rc.Data([0, 1], {"y": [None, (1, 2)]}).readings["y"], [[nan, nan], [1, 2]])


def test_a_table_goes_by_column_and_still_acts_as_an_array():
    frame = pd.DataFrame({"y": [1.0, 2.0], "b": [10, 20]})
    for table in (frame, frame.to_xarray(), frame.to_records(index=False)):
        data = rc.Data([0, 1], table, table)
        assert_array_equal([data.readings["b"], data.inputs["y"]], [[10, 20], [1, 2]])
    row = jax.tree.map(lambda column: column[1], rc.Data([0, 1], {}, frame).inputs)
    assert_allclose([row["b"], row[1], np.ones(2) @ row, jnp.sum(2 * row)], [20, 20, 22, 44])
    assert_allclose([*row], [2, 20])


REFUSALS = {
    "inputs 'site' .* the text 'north'": lambda: rc.Data(
        [0], {}, pd.DataFrame({"site": ["north"]})
    ),
    "inputs 'when' .* holds dates": lambda: rc.Data(PARIS, {}, {"when": PARIS}),
    "pandas.to_datetime": lambda: rc.Data(["2024-01-01"], {}),
    "row 1 has no time": lambda: rc.Data([PARIS[0], None], {}),
    "some dates have a time zone": lambda: rc.Data([PARIS[0], NAIVE[1]], {}),
    "row 1 is 2024-03-31 03:00:00": lambda: rc.Data(PARIS[::-1], {}),
    "rows differ in length": lambda: rc.Data([0, 1], {"y": [[1, 2], [3]]}),
    "Subtract the first": lambda: rc.Data(1_700_000_000 * 10**9 + np.arange(3), {}),
    "'b' has plain numbers": lambda: rc.Data.merge({"a": (PARIS, SECONDS), "b": ([0], [1])}),
    "'b' has dates without": lambda: rc.Data.merge({"a": (PARIS, SECONDS), "b": (NAIVE, SECONDS)}),
    "two readings at one time": lambda: rc.Data.merge({"a": ([1, 1], [1, 2])}),
    "'u' has its first sample 5 after": lambda: rc.Data.merge(
        {"a": ([0], [1])}, {"u": ([5, 6], [1, 2])}
    ),
    "'u' has 2 times and values": lambda: rc.Data.merge({}, {"u": ([5, 6], [1, 2, 3])}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSALS[message]()


def test_whole_seconds_since_1970_are_never_rounded_to_float32():
    times = [1_700_000_000, 1_700_000_001]
    with jax.enable_x64(False):
        for given in (times, pd.Series(times), jnp.array(times), np.ma.array(times), times[1]):
            with pytest.raises(ValueError, match="jax_enable_x64"):
                as_clock(given, "time")
        with pytest.raises(ValueError, match="beyond 32 bits"):
            rc.Data([0], {}, np.array([2**40]))
        assert np.isnan(jax.jit(lambda time: rc.Data(time, {}).time)(jnp.array(times))[1])
        dates = pd.to_datetime(times, unit="s")
        assert_index_equal(jax.jit(lambda data: data)(rc.Data(dates, {})).dates.index(), dates)


def rows_of(*clocks):
    return rc.Data.merge({str(k): (c, np.ones(len(c))) for k, c in enumerate(clocks)}).time.size


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_clocks_that_differ_by_rounding_are_one_in_any_unit(unit):
    fast, slow = np.arange(0, 60, 0.1) * unit, np.arange(0, 60, 0.3) * unit
    assert rows_of(fast, slow) == 600
    assert rows_of(fast, np.cumsum(np.full(599, 0.1 * unit))) == 600
    assert rows_of(fast, slow.astype(np.float32)) == 600
    assert rows_of(fast, slow + 1e-9 * unit) == 800


def test_rounding_at_an_epoch_is_joined_and_a_real_offset_is_not():
    fast, slow = 1.7e9 + 0.1 * np.arange(600), np.linspace(1.7e9, 1.7e9 + 59.7, 200)
    assert rows_of(fast, slow) == rows_of(fast - 1.7e9, 0.3 * np.arange(200)) == 600
    assert rows_of(fast, slow + 1e-4) == 800
    assert rows_of([0, 60_000], [1, 60_001]) == 4
    dates = pd.date_range(pd.Timestamp(1.7e9, unit="s"), periods=600, freq="100ms")
    assert rows_of(dates, pd.to_datetime(slow, unit="s")) == 600
    assert rows_of(dates, dates[::3] + pd.Timedelta("5us")) == 800


def test_merging_dated_series_and_inputs():
    pushes = pd.DataFrame({"u": [7, 8]}, PARIS[[0, 2]].tz_convert("UTC"))
    data = rc.Data.merge({"y": pd.Series([5.0], PARIS[1:2])}, inputs=pushes)
    assert_index_equal(data.dates.index(), PARIS)
    assert_array_equal([data.time, data.readings["y"]], [SECONDS, [nan, 5, nan]])
    assert_array_equal(data.inputs["u"], [7, 7, 8])
    kept = data.replace(readings={}, inputs={"new": np.ones(3), "u": np.zeros(3)})
    assert_index_equal(kept.dates.index(), PARIS)
    assert_array_equal([each.number for each in kept.samples], [[0, 1, 2], [0, 0, 1]])


def test_added_rows_hold_the_samples_before_them():
    data = rc.Data(PARIS, {"y": [1.0, 2.0, 3.0]}, [4, 5, 6])
    asked = PARIS[0] + pd.to_timedelta([4000, 10, 3600], unit="s")
    longer, places = with_times(data, asked)
    assert_index_equal(longer.dates.index()[places], asked)
    assert_array_equal(longer.readings["y"], [1, nan, 2, 3, nan])
    assert_array_equal(longer.inputs, [4, 4, 5, 6, 6])
    assert_array_equal(longer.samples[0].number, [0, 0, 1, 2, 2])
    assert_array_equal(longer.samples[0].age, [0, 10, 0, 0, 399.75])

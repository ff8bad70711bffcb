"""What the CF conventions let a variable declare."""

import gzip
import re
import tracemalloc

import h5netcdf
import numpy as np
import pytest
import xarray as xr

from jaxrecon.io import TEXT, InputError, read_table

NEW_YEAR_2017 = 6210 * 86400


@pytest.fixture
def read(tmp_path):
    def read(wanted, time=None, **variables):
        with h5netcdf.File(tmp_path / "a.nc", "w") as file:
            file.dimensions = {"row": 3}
            for name, (values, attributes) in variables.items():
                attributes = dict(attributes)
                fill = attributes.pop("_FillValue", None)
                variable = file.create_variable(
                    name, ("row",), data=np.asarray(values), fillvalue=fill
                )
                variable.attrs.update(attributes)
        return read_table(tmp_path / "a.nc", wanted, time=time)

    return read


PACKED = {"scale_factor": np.float32(0.1), "add_offset": np.float32(1)}


@pytest.mark.parametrize(
    ("stored", "declared"),
    [
        ([1.0, 7, 3], {"valid_range": [1.0, 3.0]}),
        ([1.0, 7, 3], {"valid_max": 3.0}),
        ([1.0, -7, 3], {"valid_min": "0"}),
        ([1.0, 7, 3], {"missing_value": [6.0, 7.0]}),
        ([1.0, 7, 3], {"FILLVAL": 7.0}),
        ([1.0, 7, 3], {"flag_values": [7.0], "flag_meanings": "saturated"}),
        (np.float32([1, 0.1, 3]), {"missing_value": 0.1}),
        (np.float32([1, 9.96921e36, 3]), {}),
        (np.int16([0, -32767, 20]), PACKED),
        (np.int16([0, 5, 20]), PACKED | {"_FillValue": np.int16(5)}),
        (np.int16([0, 21, 20]), PACKED | {"valid_range": np.int16([0, 20])}),
        (np.int16([0, 21, 20]), PACKED | {"valid_range": np.float32([1, 3])}),
        (
            np.int8([50, -1, -106]),
            {"_Unsigned": "true", "scale_factor": 0.02, "valid_max": np.int8(-2)},
        ),
    ],
)
def test_every_way_to_declare_a_value_bad(read, stored, declared):
    table = read(
        {"a": "m"}, time="t", t=([0, 1, 2], {"units": "s"}), a=(stored, {"units": "m"} | declared)
    )
    np.testing.assert_allclose(table["a"], [1, np.nan, 3], rtol=1e-15)


@pytest.mark.parametrize("kind", ["flag_values", "flag_masks"])
def test_a_status_variable_is_acted_on_or_reported(read, kind):
    flags = {kind: np.int8([1, 2, 4]), "flag_meanings": "good_data bad_data not_calibrated"}
    table = read(
        {"a": ""},
        time="t",
        t=([0, 1, 2], {"units": "s"}),
        a=([1.0, 2, 3], {"ancillary_variables": "qc"}),
        qc=(np.int8([1, 2, 4]), flags),
    )
    np.testing.assert_array_equal(table["a"], [1, np.nan, 3])
    assert [note.split(" as ")[1] for note in table.notes] == [
        "bad_data were left out.",
        "not_calibrated were kept.",
    ]


@pytest.mark.parametrize(
    "declared",
    [{"valid_range": "0 to 5"}, {"valid_range": 5.0}, {"nodata": 2}, {"positive": "down"}],
)
def test_a_declaration_that_is_not_applied_is_a_warning(read, declared):
    table = read({"a": "m"}, a=([1.0, 2, 9], {"units": "m"} | declared))
    assert list(table["a"]) == [1, 2, 9]
    assert re.search(next(iter(declared)), *table.notes)


def test_a_temperature_difference_has_no_offset(read):
    declared = {"units": "degree_C", "units_metadata": "temperature: difference"}
    assert list(read({"a": "K"}, a=([1.0, 2, 3], declared))["a"]) == [1, 2, 3]


@pytest.mark.parametrize(
    ("units", "calendar", "expected", "dated", "note"),
    [
        ("hours since 2000-1-2", "", [86400, 90000, 97200], True, ""),
        ("s since 2000-01-01 0:0:0.5 -6:00", "standard", [21600.5, 21601.5, 21603.5], True, ""),
        ("s since 2000-01-01T01:00:00+0130", "", [-1800, -1799, -1797], True, ""),
        ("days since 1-1-1", "", np.array([-730121, -730120, -730118]) * 86400, True, ""),
        ("days since 1999-12-19", "julian", [0, 86400, 259200], True, ""),
        ("s since 2016-12-31 23:59:58", "utc", NEW_YEAR_2017 + np.array([-2, -1, 0]), True, "leap"),
        ("s since 2016-12-31 23:59:58", "tai", NEW_YEAR_2017 + np.array([-2, -1, 1]), True, "TAI"),
        ("minutes since launch", "", [0, 60, 180], False, ""),
        ("s since 2000-01-01", "360_day", [0, 1, 3], False, "360_day"),
    ],
)
def test_time_coordinates(read, units, calendar, expected, dated, note):
    odd = ([1, 2, 3], {"units": "months since the flood", "scale_factor": "two"})
    table = read({}, time="t", t=([0, 1, 3], {"units": units, "calendar": calendar}), odd=odd)
    assert (list(table.time), table.dated) == (list(expected), dated)
    assert len(table.notes) == bool(note) and note in "".join(table.notes)


def test_a_gzipped_classic_file_with_names(tmp_path):
    dataset = xr.Dataset({"station": ("row", ["Alpha", "B"]), "a": ("row", [1.0, 2.0])})
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress(dataset.to_netcdf(engine="scipy")))
    table = read_table(tmp_path / "a.nc.gz", {"station": TEXT, "a": ""})
    assert (list(table["station"]), list(table["a"])) == (["Alpha", "B"], [1, 2])


def test_too_many_rows_are_refused_before_any_is_loaded(tmp_path):
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = {"time": 20_000_000}
        file.create_variable("time", ("time",), float, chunks=(1000,))
    tracemalloc.start()
    with pytest.raises(InputError, match="limit of 10,000,000 rows"):
        read_table(tmp_path / "a.nc", {}, time="time")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 40e6  # the column is 160 MB

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from jaxrecon.io import InputError, load_result, read_table
from jaxrecon.io._outputs import write_files
from jaxrecon.io._results import FORMAT_VERSION, make_table, write_csv, write_result

SAMPLES = Path(__file__).parent / "samples"


def writers(text):
    return {name: lambda path: path.write_text(text) for name in "ab"}


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
def test_a_write_that_stops_leaves_everything_as_it_was(tmp_path, error):
    def stop(path):
        path.write_text("half")
        raise error

    write_files(tmp_path / "old", writers("old"))
    for name in ("old", "new"):
        with pytest.raises(type(error)):
            write_files(tmp_path / name, writers("new") | {"c": stop})
    assert os.listdir(tmp_path) == ["old"]
    assert sorted(os.listdir(tmp_path / "old")) == ["a", "b"]
    assert contents(tmp_path / "old") == {"a": "old", "b": "old"}


def test_a_process_that_dies_leaves_the_old_files(tmp_path):
    write_files(tmp_path, writers("old"))
    script = (
        "import os, pathlib, sys\nfrom jaxrecon.io._outputs import write_files\n"
        "files = {'a': lambda path: path.write_text('new'), 'b': lambda path: os._exit(9)}\n"
        "write_files(pathlib.Path(sys.argv[1]), files)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == 9
    assert contents(tmp_path) == {"a": "old", "b": "old"}


def test_ctrl_c_waits_for_the_last_rename(tmp_path, monkeypatch):
    write_files(tmp_path, writers("old"))
    replace = Path.replace

    def interrupted(source, target):
        replace(source, target)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Path, "replace", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_files(tmp_path, writers("new"))
    finally:
        signal.signal(signal.SIGINT, before)
    assert contents(tmp_path) == {"a": "new", "b": "new"}


def test_an_input_is_known_through_a_link(tmp_path):
    (tmp_path / "a").write_text("input")
    (tmp_path / "link").symlink_to(tmp_path / "a")
    with pytest.raises(InputError, match="is an input"):
        write_files(tmp_path, writers("new"), inputs=[tmp_path / "link"])
    with pytest.raises(InputError, match="is not a folder"):
        write_files(tmp_path / "a" / "out", writers("new"))


def test_csv_keeps_every_digit_and_runs_nothing(tmp_path):
    columns = {"@x": [0.1 + 0.2, np.nan], "flag": [True, False], "name": ["-2+3", 'a,"b"']}
    write_csv(tmp_path / "a.csv", columns)
    expected = '\'@x,flag,name\n0.30000000000000004,1,\'-2+3\nNaN,0,"a,""b"""\n'
    assert (tmp_path / "a.csv").read_text() == expected


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_result_of_every_format_version_still_loads(version):
    result = load_result(SAMPLES / f"result-{version}.nc")
    np.testing.assert_array_equal(result["time_s"], [0, 0.25])
    np.testing.assert_array_equal(result["density_kg_m3"], [np.nan, 1e-3])
    np.testing.assert_array_equal(result["density_kg_m3_std"], [np.nan, 5e-5])
    assert result["density_kg_m3"].attrs["units"] == "kg/m^3"
    assert result.attrs["case"] == 'kind = "entry"\n'


@pytest.mark.parametrize(
    ("attributes", "message"), [({}, "no format version"), ({"format_version": 99}, "upgrade")]
)
def test_other_netcdf_files_are_not_taken_for_results(tmp_path, attributes, message):
    xr.Dataset(attrs=attributes).to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    with pytest.raises(InputError, match=message):
        load_result(tmp_path)


@pytest.mark.parametrize(
    ("clock", "last"),
    [
        ({"time_scale": "UTC"}, "2017-01-01T00:00:08.5"),  # a leap second went by
        ({"time_scale": "GPS"}, "2017-01-01T00:00:09.5"),
        ({}, "2017-01-01T00:00:09.5"),
    ],
)
def test_a_result_follows_cf_and_dates_its_rows(tmp_path, clock, last):
    table = make_table({"time": ([0.0, 20.0], "s"), "rate": ([0, np.pi], [1.0, 1.0], "deg/s")})
    table.attrs = {"epoch": "2016-12-31T23:59:49.500000000"} | clock
    write_result(tmp_path / "result.nc", table, {"title": "A pass"})
    plain = xr.load_dataset(tmp_path / "result.nc")
    assert list(plain["date"].values) == [
        np.datetime64("2016-12-31T23:59:49.5"),
        np.datetime64(last),
    ]
    assert (
        plain.attrs["Conventions"].startswith("CF-") and table.attrs.items() <= plain.attrs.items()
    )
    assert plain["rate_deg_s"].attrs["units"] == "degree/s"
    assert plain["rate_deg_s"].attrs["ancillary_variables"] == "rate_deg_s_std"
    assert "_FillValue" not in plain["time_s"].encoding

    loaded = load_result(tmp_path)
    xr.testing.assert_equal(loaded.drop_vars("date"), table)
    assert loaded["rate_deg_s"].attrs["units"] == table["rate_deg_s"].attrs["units"] == "deg/s"
    for name, dated in (("time", False), ("date", True)):
        read = read_table(tmp_path / "result.nc", {"rate": "rad/s"}, time=name)
        assert (read.dated, read["rate"][1]) == (dated, pytest.approx(np.pi))
    assert read.time_scale == clock.get("time_scale", "")

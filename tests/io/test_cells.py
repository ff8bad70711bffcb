"""Times of day, durations, per cent, leap seconds and packed files, in text and in workbooks."""

import bz2
import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxrecon.io import InputError, read_table
from jaxrecon.io._paths import read_bytes
from jaxrecon.io._times import Time, parse_time
from jaxrecon.io._workbook import _worksheets


@pytest.fixture
def read(tmp_path):
    def read(cells, heading="time", like=None):
        """One column, as the times or else as a quantity like `like`."""
        rows = "".join(f"{cell};{row}\n" for row, cell in enumerate(cells.split("|")))
        (tmp_path / "a.csv").write_text(f"{heading};row\n{rows}")
        if like is None:
            return read_table(tmp_path / "a.csv", {"row": ""}, time="time")
        return read_table(tmp_path / "a.csv", {"a": like, "row": ""})["a"]

    return read


@pytest.fixture
def workbook(tmp_path):
    def save(heading, values, number_format=None, stray=None):
        book = openpyxl.Workbook()
        book.active.append([heading, "row"])
        for row, value in enumerate(values):
            book.active.append([value, row])
            if number_format:
                book.active.cell(row + 2, 1).number_format = number_format
        if stray:
            book.active.cell(*stray, "check this")
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return save


@pytest.mark.parametrize(
    ("cells", "heading", "seconds"),
    [
        ("12:00:00.5|12:00:01,5", "time", [43200.5, 43201.5]),
        ("11:59:59 AM|12:00:00 PM|1:00 pm", "time (UTC)", [43199, 43200, 46800]),
        ("-00:00:05|0:00:00|100:00:01", "time", [-5, 0, 360001]),
        ("-1 days +23:59:59|1 day, 0:00:01", "time", [-1, 86401]),
        ("PT1.5S|P1DT1H1M", "time", [1.5, 90060]),
        ("01:30.5|01:31.0", "time", [90.5, 91]),
        ("01:30|01:31", "time [mm:ss]", [90, 91]),
        ("01:30|01:31", "time [hh:mm]", [5400, 5460]),
        ("1|2", "time [min since launch]", [60, 120]),
    ],
)
def test_times_of_day_and_durations(read, cells, heading, seconds):
    table = read(cells, heading)
    assert (list(table.time), table.dated, table.notes) == (seconds, False, ())


@pytest.mark.parametrize(
    ("cells", "seconds", "rows", "note"),
    [
        ("23:59:59|00:00:00|00:00:01", [86399, 86400, 86401], [0, 1, 2], "pass midnight"),
        ("00:00:01|00:00:00|23:59:59", [86399, 86400, 86401], [2, 1, 0], "pass midnight"),
        ("59:59.5|00:00.5", [3599.5, 3600.5], [0, 1], "pass the hour"),
        ("00:00:01|23:59:59", [1, 86399], [0, 1], "leaps ahead"),
    ],
)
def test_a_clock_that_starts_again_counts_on_aloud(read, cells, seconds, rows, note):
    table = read(cells)
    assert (list(table.time), list(table["row"])) == (seconds, rows)
    assert note in table.notes[0]


def test_a_case_gives_a_time_of_day_on_the_same_clock():
    assert parse_time("12:00:01.5") == parse_time(datetime.time(12, 0, 1, 500000)) == Time(43201.5)


def test_a_leap_second_between_dates_is_a_warning_unless_their_scale_has_none(read):
    dates = "2015-06-30T23:59:58|2015-06-30T23:59:59|2015-07-01T00:00:00"
    assert "line 4: a leap second" in read(dates).notes[0]
    assert not read(dates.replace("2015", "2014")).notes
    table = read(dates, "time [TAI]")
    assert table.time_scale == "TAI" and "leap" not in "".join(table.notes)
    frame = pd.DataFrame({"time": pd.to_datetime(dates.split("|"))})
    assert "leap second" in read_table(frame, {}, time="time").notes[0]


@pytest.mark.parametrize(
    ("cells", "heading", "like", "values"),
    [
        ("5%|NA|12,5 %", "a", "", [0.05, np.nan, 0.125]),
        ("5%|6", "a [%]", "%", [0.05, 0.06]),
        ("0:01:30||0:00:02", "a", "s", [90, np.nan, 2]),
        ("1000|3000|5000|7000|8000|9999", "a", "", [1000, 3000, 5000, 7000, 8000, 9999]),
    ],
)
def test_cells_that_carry_their_unit(read, cells, heading, like, values):
    np.testing.assert_allclose(read(cells, heading, like), values, rtol=1e-15)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["01:30|01:31"], "hours or in minutes"),
        (["12:00:00|12:61:00"], "line 3.* is not a time"),
        (["23:59:59|23:59:60"], "leap second"),
        (["12:59:58|12:59:59|01:00:00"], "out of order"),
        (["23:59:58|00:00:01|23:59:59"], "out of order"),
        (["5%|6", "a", ""], "not all of its column"),
        (["5%|6%", "a [m]", "m"], "is not a number"),
        (["1|2", "a [K @ 273.15]", "K"], "not understood"),
        (["10|11|9999|13|14|15", "a", ""], "looks like a fill value"),
    ],
)
def test_cells_that_could_be_misread_are_refused(read, arguments, cause):
    with pytest.raises(InputError, match=cause):
        read(*arguments)


@pytest.mark.parametrize(
    ("values", "number_format", "seconds"),
    [
        ([datetime.time(12, 0, 0, 250000), datetime.time(12, 0, 1)], None, [43200.25, 43201]),
        ([datetime.timedelta(seconds=s) for s in (0.5, 50000, 90000)], None, [0.5, 50000, 90000]),
        ([0.75, 1.25], "h:mm:ss", [64800, 108000]),
    ],
)
def test_a_workbooks_times(workbook, values, number_format, seconds):
    table = read_table(workbook("time", values, number_format), {}, time="time")
    assert (list(table.time), table.dated) == (seconds, False)


@pytest.mark.parametrize(
    ("heading", "value", "number_format"),
    [("a", 0.05, "0%"), ("a [%]", 0.05, "0.0%"), ("a [%]", 5, '0"%"'), ("a [%]", 5, r"0\%")],
)
def test_a_workbooks_five_per_cent(workbook, heading, value, number_format):
    table = read_table(workbook(heading, [value], number_format), {"a": ""})
    assert table["a"] == pytest.approx([0.05], rel=1e-15)


@pytest.mark.parametrize("stray", [(1, 1990), (3, 1990), (9, 16000)])
def test_a_stray_cell_does_not_widen_a_workbooks_table(workbook, stray):
    path = workbook("a", [1.5, 2.5, 3.5], stray=stray)
    assert list(read_table(path, {"a": ""})["a"]) == [1.5, 2.5, 3.5]
    (lines,) = _worksheets(path, None, True).values()
    assert max(line.count("\t") for line in lines) == 2


def test_gzip_is_unpacked_within_the_limit(workbook, tmp_path):
    path = tmp_path / "packed"
    for content in (workbook("a", [1.5]).read_bytes(), "a\n1.5\n".encode("utf-16")):
        path.write_bytes(gzip.compress(content))
        assert list(read_table(path, {"a": ""})["a"]) == [1.5]
    packed = gzip.compress(b"a\n" + b"1.5\n" * 2**19)
    for content, cause in ((packed[:-9], "cut short"), (bz2.compress(b"a\n1"), "unpack it")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read_table(path, {"a": ""})
    path.write_bytes(packed)
    with pytest.raises(InputError, match="unpacks to over the limit of 2 MiB"):
        read_bytes(path, limit=2**21)

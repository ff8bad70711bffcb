"""Every way of saving one small table gives its known values, or a message with the cause."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrecon.io import TEXT, Column, InputError, _sheet, read_table

CLEAN = "time [s],drag [m/s^2],speed [m/s]\n0,0.5,5400\n0.25,1.5,5399.5\n0.5,12.25,5398\n"
TIME, DRAG, SPEED = [0, 0.25, 0.5], [0.5, 1.5, 12.25], [5400, 5399.5, 5398]
WANTED = {"drag": "m/s^2", "speed": "m/s"}
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS) + "\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ALIGNED = """\
 time [s]   drag [m/s^2]   speed [m/s]
     0.00           0.50        5400.0
     0.25           1.50        5399.5
     0.50          12.25        5398.0
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, columns=WANTED, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns, **{"time": "time"} | options)

    return read


def assert_clean(table):
    np.testing.assert_allclose(table.time, TIME, rtol=1e-14)
    np.testing.assert_allclose(table["drag"], DRAG, rtol=1e-14)
    np.testing.assert_allclose(table["speed"], SPEED, rtol=1e-14)


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.replace("^2", "²").encode("cp1252"),
    "UTF-8 with one stray byte": b"# caf\xe9\n" + CLEAN.replace("^2", "²").encode(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "DOS end of file": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", " | "),
    "single spaces": CLEAN.replace(",", " "),
    "aligned": ALIGNED,
    "aligned, ruled": ALIGNED.replace("]\n", "]\n--------   ------   -----\n"),
    "aligned, decimal commas": ALIGNED.replace(".", ","),
    "decimal commas": EUROPEAN,
    "decimal commas, grouped": EUROPEAN.replace("5399", "5.399").replace("5400", "5.400,0"),
    "quoted decimal commas": HEADER + '\n0,"0,5",5400\n"0,25","1,5","5399,5"\n"0,5","12,25",5398',
    "grouped thousands": CLEAN.replace("5400", '"5,400"').replace("5399.5", '"5,399.5"'),
    "grouped by spaces": EUROPEAN.replace("5399,5", "5\u00a0399,500"),
    "Fortran exponents": CLEAN.replace("5400", "5.4D+03").replace("12.25", "1.225d1"),
    "title": "Drag and speed against time, flight 7\n\n" + CLEAN,
    "spreadsheet title": "Flight 7,,\nmass,827,\n,,\n" + CLEAN,
    "comments": "# time, drag, speed\n% more\n" + CLEAN.replace("\n0.25", "\n# pause\n0.25"),
    "comments from a label": "# PDS_VERSION_ID = PDS3\n# pds.nasa.gov/pds4\n" + CLEAN,
    "commented header": "# made by savetxt\n# " + ALIGNED,
    "Excel's separator line": "sep=;\n" + EUROPEAN,
    "units row": "time,drag,speed\ns,m/s^2,m/s\n" + BODY,
    "bracketed units row": "time drag speed\n[s] (m/s²) [m/s]\n" + BODY.replace(",", " "),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "case and spaces": ' TIME (s) , "Drag  (m/s²)",Speed[ m/s ] \n' + BODY.replace(",", " , "),
    "units in the names": "time_s,drag_m_s2,speed_m_s\n" + BODY,
    "out of order": "\n".join([HEADER, *ROWS[::-1]]),
    "repeated rows": CLEAN + ROWS[1],
    "two files joined": f"{HEADER}\n{ROWS[0]}\n\ufeff{HEADER}\n{ROWS[1]}\n{ROWS[2]}",
    "another column of text": "".join(f'"a, b",{line}\n' for line in CLEAN.splitlines()),
    "a cell over two lines": "".join(f'{line},"a\nb"\n' for line in ROWS).join(
        [HEADER + ",c\n", ""]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_form_reads_as_the_clean_file(read, form):
    assert_clean(read(FORMS[form]))


def test_units_are_converted(read):
    table = read("time [ms],drag [g],speed [ft/s]\n250,2,1000\n")
    found = table.time[0], table["drag"][0], table["speed"][0]
    assert found == pytest.approx((0.25, 19.6133, 304.8), rel=1e-14)


def test_the_caller_may_name_a_column_and_its_unit(read):
    table = read("t,AZ\n1,2\n", {"drag": Column("m/s^2", name="az [g]")}, time="t [min]")
    assert (table.time[0], table["drag"][0]) == pytest.approx((60, 19.6133))


def test_a_title_that_names_more_columns_is_not_the_header(read):
    optional = {"mach": Column("", required=False)}
    assert_clean(read("Drag against time and speed but not Mach\n" + CLEAN, WANTED | optional))


def test_a_short_first_row_is_not_taken_for_a_title(read):
    with pytest.raises(InputError, match="first row"):
        read("-1,2\n" + BODY, header=HEADER.split(","))


def test_a_file_without_a_header_takes_the_callers(read):
    assert_clean(read("% no names here\n" + BODY, header=HEADER.split(",")))


@pytest.mark.parametrize("gap", ["", "NaN", "nan", "NA", "N/A", "#N/A", "-999", "-9.99E2", "bad"])
def test_gaps_are_nan(read, gap):
    table = read(CLEAN.replace("1.5", gap), missing=[-999, "bad"])
    np.testing.assert_array_equal(table["drag"], [0.5, np.nan, 12.25])
    np.testing.assert_array_equal(table["speed"], SPEED)


def test_a_fill_value_may_be_declared_in_a_comment(read):
    assert np.isnan(read("# missing value: -1\n" + CLEAN.replace("1.5", "-1"))["drag"][1])


def test_an_empty_cell_between_aligned_columns_stays_in_its_column(read):
    table = read(ALIGNED.replace("1.50", "    "))
    np.testing.assert_array_equal(table["drag"], [0.5, np.nan, 12.25])
    np.testing.assert_array_equal(table["speed"], SPEED)


def test_a_row_without_a_time_is_left_out_aloud(read):
    table = read(CLEAN + ",3,4\n")
    assert_clean(table)
    assert "line 5" in table.notes[0]


@pytest.mark.parametrize(
    "date",
    [
        "2000-01-02T00:00:01.5",
        "2000-01-02 00:00:01.500Z",
        "2000-01-02T01:00:01.5+01:00",
        "2000-002T00:00:01.5",
        "2000/01/02 00:00:01.5",
    ],
)
def test_dates_count_seconds_from_2000(read, date):
    table = read(f"time,drag [g]\n{date},1\n", {"drag": "m/s^2"})
    assert table.dated
    assert table.time[0] == 86401.5


def test_a_date_format_settles_day_and_month(read):
    table = read("time,a\n02/01/2000 00:01,1\n", {"a": ""}, date_format="%d/%m/%Y %H:%M")
    assert table.time[0] == 86460


def test_rows_at_one_time_are_told_apart_by_their_keys(read):
    text = "time [s],station,range [km]\n5,NA,3\n0,007,2\n0,NA,1\n0,NA,1\n"
    columns = {"station": TEXT, "range": "m"}
    table = read(text, columns, repeats=["station"])
    assert list(table["station"]) == ["007", "NA", "NA"]
    assert list(table["range"]) == [2e3, 1e3, 3e3]
    assert table.where(0) == "table.csv, line 3"
    with pytest.raises(InputError, match="line 6: has the same time as line 3"):
        read(text + "0,007,9\n", columns, repeats=["station"])


def test_station_numbers_keep_their_spelling(read):
    assert list(read("time [s],station\n0,007\n1,7\n", {"station": TEXT})["station"]) == [
        "007",
        "7",
    ]


def test_names_that_look_the_same_are_the_same(read):
    table = read("time [s],station\n0,Tom\u00e9\n1, Tome\u0301\n", {"station": TEXT})
    assert list(table["station"]) == ["Tomé", "Tomé"]


def test_names_in_an_assumed_code_page_are_a_warning(read):
    text, columns = "time [s],station\n0,Щёлково\n", {"station": TEXT}
    assert "read as Windows-1252" in read(text.encode("cp1251"), columns).notes[0]
    for table in (read(text, columns), read(text.encode("cp1251"), columns, encoding="cp1251")):
        assert (list(table["station"]), table.notes) == (["Щёлково"], ())


LONG = HEADER + "\n" + "".join(f"{t},1,2\n" for t in range(9))
REFUSALS = {
    "": "is empty",
    HEADER: "has no rows",
    BODY: "add a header line",
    CLEAN.replace(" [m/s]", ""): r'"speed": has no unit; write "speed \[m/s\]"',
    CLEAN.replace("[m/s]", "[kg]"): '"kg" cannot be converted to m/s',
    CLEAN.replace("[m/s]", "[blorp]"): '"blorp" is not a known unit',
    CLEAN.replace("speed", "sped"): 'no column "speed"; did you mean "sped"',
    CLEAN.replace("\n0,", "\ns,g,m/s\n0,"): r'both in "m/s\^2" and in "g"',
    CLEAN.replace("drag [m/s^2]", "speed [km/s]"): "could each be",
    CLEAN + "0.25,1.6,5399.5": "line 5: has the same time as line 3 but different values",
    CLEAN.replace("1.5", "1.5.2"): r'line 3, column "drag \[m/s\^2\]": "1.5.2" is not a number',
    CLEAN.replace("1.5", "1_5"): "is not a number",
    CLEAN.replace("1.5", "inf"): "line 3.*infinite",
    CLEAN.replace("1.5", "1,5"): "line 3: has 4 cells.*decimal commas",
    CLEAN + "0.75,1": "line 5: has 2 cells",
    CLEAN.replace(",", " ").replace(" 1.5", ""): "line 3: has 2 cells",
    CLEAN.replace("1.5", '"1.5'): "line 3",
    "time [s];drag [g];speed [m/s]\n1;1,234;5": "decimal mark or a thousands separator",
    "time [s];drag [g];speed [m/s]\n1;1.234;0,5": "decimal mark or a thousands separator",
    LONG + "9,-999,2": r"line 11.*looks like a fill value.*missing = \[-999.0\]",
    "time,drag [g],speed [m/s]\n01/02/2004 04:20,1,2": "day or its month first",
    "time,drag [g],speed [m/s]\n2004-02-30T04:20,1,2": "line 2.*is not a date",
    "time,drag [g],speed [m/s]\n2016-12-31T23:59:60,1,2": "leap second",
    "time,drag [g],speed [m/s]\n2004-02-03,1,2\n2005,1,2": "line 3.*is not a date",
    "time,drag [g],speed [m/s]\n4 Jan 2004,1,2": "is not a date.*date_format",
    "\0\1\2" + CLEAN: "not a text file",
    "PK\3\4 cut short": "cannot be read as an xlsx",
    "CDF\1 cut short": "cannot be read as netCDF",
    "x" * 200_000: "more than 100,000 characters",
}


@pytest.mark.parametrize(("text", "message"), REFUSALS.items(), ids=REFUSALS.values())
def test_what_is_ambiguous_or_broken_is_refused_with_its_cause(read, text, message):
    with pytest.raises(InputError, match=message) as caught:
        read(text)
    assert all(line.startswith("table.csv") for line in caught.value.problems)


def test_the_decimal_mark_can_be_declared(read):
    text = "time [s];a\n1;1,234\n"
    assert read(text, {"a": ""}, decimal=",")["a"][0] == 1.234
    assert read(text, {"a": ""}, decimal=".")["a"][0] == 1234


def test_a_column_that_allows_no_gaps(read):
    with pytest.raises(InputError, match="line 3: drag has no value"):
        read(CLEAN.replace("1.5", ""), {"drag": Column("m/s^2", gaps=False)})


def test_size_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(InputError, match="over the limit of 1024 MiB"):
        read_table(tmp_path / "huge.csv", WANTED)
    with pytest.raises(InputError, match="2,000 columns"):
        read(HEADER + ",x" * 2000 + "\n")
    monkeypatch.setattr(_sheet, "MAX_ROWS", 5)
    with pytest.raises(InputError, match="limit of 5 rows"):
        read(LONG)


def test_data_frames():
    frame = pd.DataFrame({"time [s]": TIME, "Drag (m/s²)": DRAG, "speed": SPEED})
    frame.attrs["units"] = {"speed": "m/s"}
    assert_clean(read_table(frame.set_index("time [s]"), WANTED, time="time"))
    frame["time [s]"] = pd.Timestamp("2000-01-01") + pd.to_timedelta(TIME, "s")
    assert_clean(read_table(frame, WANTED, time="time"))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_with_its_units_and_fill_values(tmp_path, engine):
    dataset = xr.Dataset(
        {
            "drag": ("time", [*DRAG, np.nan], {"units": "m s-2"}),
            "speed": ("time", np.array([*SPEED, 1]) / 1e3, {"units": "km s-1"}),
        },
        {"time": ("time", [*TIME, 1], {"units": "seconds since 2000-01-01"})},
    )
    dataset.to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"drag": {"_FillValue": -1.0}})
    table = read_table(tmp_path / "a.nc", WANTED, time="time")
    np.testing.assert_array_equal(table.time, [*TIME, 1])
    np.testing.assert_array_equal(table["drag"], [*DRAG, np.nan])
    np.testing.assert_allclose(table["speed"][:3], SPEED)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["About this flight"])
    sheet = book.create_sheet("Flight")
    for row in (["Flight 7"], [], ["Time", "Drag", "Speed", "Remark"], [None, "m/s²", "m/s"]):
        sheet.append(row)
    for time, *row in zip(TIME, DRAG, SPEED, strict=True):
        sheet.append([datetime.datetime(2000, 1, 1) + datetime.timedelta(seconds=time), *row])
    book.save(path)
    assert_clean(read_table(path, WANTED, time="time"))
    book.copy_worksheet(sheet)["B5"] = 99
    book.save(path)
    with pytest.raises(InputError, match='sheet = "Flight"'):
        read_table(path, WANTED, time="time")
    assert_clean(read_table(path, WANTED, time="time", sheet="flight"))


@st.composite
def saved_tables(draw):
    values = st.floats(-900, 1e12, allow_subnormal=False) | st.just(np.nan)
    rows = [(t / 8, draw(values), t + 0.5) for t in range(draw(st.integers(1, 6)))]
    delimiter = draw(st.sampled_from([",", ";", "\t", "   ", " , "]))
    spell = draw(st.sampled_from([repr, "{:.17e}".format, lambda x: f"{x:.17E}".replace("E", "D")]))
    mark = "." if "," in delimiter else draw(st.sampled_from(".,"))
    header = draw(st.sampled_from([HEADER, "TIME (s),Drag(m/s²),Speed [m/s]", "time,drag,speed"]))
    lines = [header] + ["s,m/s2,m/s"] * (header == "time,drag,speed")
    lines = [line.replace(",", delimiter) for line in lines]
    for row in draw(st.permutations(rows + rows[: draw(st.integers(0, 2))])):
        lines.append(delimiter.join(spell(x).replace(".", mark) for x in row))
        lines += draw(st.sampled_from([[], [], [""], ["# remark, 3"]]))
    above = draw(
        st.lists(st.sampled_from(["Flight 7", "", "# speed", "Made 2004-01-04"]), max_size=3)
    )
    text = draw(st.sampled_from(["\n", "\r\n", "\r"])).join(above + lines)
    return np.array(rows), text.encode(draw(st.sampled_from(["utf-8-sig", "utf-16", "cp1252"])))


@given(saved_tables())
@settings(max_examples=200)
def test_any_mix_of_forms_gives_the_exact_values(read, saved):
    rows, content = saved
    table = read(content, WANTED | {"drag": Column("m/s^2", required=False)})
    np.testing.assert_array_equal(
        np.column_stack([table.time, table["drag"], table["speed"]]), rows
    )


@given(
    st.sampled_from(list(FORMS.values())),
    st.lists(
        st.tuples(
            st.integers(0, 200), st.integers(0, 4), st.text('09.,;"\t\n -e[]()#:/\0é', max_size=3)
        ),
        min_size=1,
        max_size=4,
    ),
)
@settings(max_examples=400)
def test_a_damaged_file_gives_a_sound_table_or_an_input_error(read, form, edits):
    content = form.encode() if isinstance(form, str) else form
    for place, removed, added in edits:
        place %= len(content)
        content = content[:place] + added.encode() + content[place + removed :]
    try:
        table = read(content)
    except InputError as error:
        assert all(line.startswith("table.csv") and line.isprintable() for line in error.problems)
    else:
        assert (np.diff(table.time) > 0).all()
        assert len(table) == len(table["drag"]) > 0
        assert not np.isinf(table["speed"]).any()

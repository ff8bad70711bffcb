import contextlib
import gzip
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrecon.io import InputError, file_format
from jaxrecon.io.ccsds import Ephemeris, read_oem, read_tdm, write_oem
from jaxrecon.io.sp3 import read_sp3

TDM = """\
CCSDS_TDM_VERS = 2.0
COMMENT made up
CREATION_DATE = 2021-001T00:00:00
ORIGINATOR = TEST
META_START
TIME_SYSTEM = UTC
PARTICIPANT_1 = Kiruna
PARTICIPANT_2 = PROBE
MODE = SEQUENTIAL
PATH = 1,2,1
INTEGRATION_INTERVAL = 4.0
INTEGRATION_REF = END
RANGE_UNITS = km
ANGLE_TYPE = AZEL
CORRECTION_RANGE = -0.25
CORRECTIONS_APPLIED = NO
META_STOP
DATA_START
RANGE = 2020-060T12:00:00.5 1500.75
DOPPLER_INTEGRATED = 2020-02-29T12:00:00.5 -3.5
ANGLE_1 = 2020-02-29T12:00:00.5 270.0
ANGLE_2 = 2020-02-29T12:00:00.5Z 30.0
DATA_STOP
"""

OEM = """\
CCSDS_OEM_VERS = 2.0
CREATION_DATE = 2021-01-01T00:00:00
ORIGINATOR = TEST
META_START
OBJECT_NAME = PROBE
OBJECT_ID = 2020-001A
CENTER_NAME = Earth
REF_FRAME = EME2000
TIME_SYSTEM = GPS
START_TIME = 2020-02-29T12:00:00
STOP_TIME = 2020-02-29T12:01:00
META_STOP
2020-02-29T12:00:00 7000.0 0.0 -1.5 0.0 7.5 0.25
2020-02-29T12:01:00 6985.4 449.7 13.5 -0.49 7.48 0.25 0.1 0.2 0.3
"""

SP3 = """\
#dV2020  2 29 12  0  0.00000000       2 ORBIT IGS14 FIT TEST
## 2094 561600.00000000    60.00000000 58908 0.5000000000000
+    2   G01L47
%c M  cc GPS ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc
%c cc cc ccc ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc
/* made up
*  2020  2 29 12  0  0.00000000
PG01  15000.000001-120000.500000      1.250000    100.000000
VG01  10000.000000 -20000.000000      5.000000 999999.999999
PL47      0.000000      0.000000      0.000000 999999.999999
*  2020  2 29 12  1  0.00000000
PG01  15060.000000-120120.000000      1.280000    100.000000
VG01  10001.000000 -20001.000000      5.000000 999999.999999
PL47   7000.000000      1.000000      2.000000 999999.999999
EOF
"""

TDM_XML = "\n".join(
    [
        '<tdm id="CCSDS_TDM_VERS" version="2.0"><header/><body><segment><metadata>',
        *(re.sub(r"(\w+) = (.*)", r"<\1>\2</\1>", line) for line in TDM.split("\n")[5:16]),
        "</metadata><data><COMMENT>made up</COMMENT>",
        *(
            re.sub(r"(\w+) = (\S+) (.*)", r"<observation><EPOCH>\2</EPOCH><\1>\3</\1>", line)
            + "</observation>"
            for line in TDM.split("\n")[18:22]
        ),
        "</data></segment></body></tdm>",
    ]
)

OEM_XML = "\n".join(
    [
        '<n:ndm xmlns:n="urn:ccsds:schema:ndmxml"><n:oem><header/>',
        "<body><segment>",
        "<metadata>",
        *(re.sub(r"(\w+) = (.*)", r"<\1>\2</\1>", line) for line in OEM.split("\n")[4:11]),
        "</metadata><data>",
        *(
            '<stateVector><EPOCH>{}</EPOCH><Z>{z}</Z><X units="km">{}</X><Y>{}</Y>'.format(
                *row[:3], z=row[3]
            )
            + "<X_DOT>{}</X_DOT><Y_DOT>{}</Y_DOT><Z_DOT>{}</Z_DOT></stateVector>".format(*row[4:])
            for row in map(str.split, OEM.split("\n")[12:14])
        ),
        "<covarianceMatrix/></data></segment></body></n:oem></n:ndm>",
    ]
)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("formats") / "message.txt"

    def save(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return save


def test_tdm_readings_come_in_si_with_their_corrections(saved):
    rows = read_tdm(saved(TDM)).readings.set_index("observable")
    assert rows["value"].to_dict() == pytest.approx(
        {"range": 1500.5e3, "range_rate": -3500.0, "azimuth": 1.5 * np.pi, "elevation": np.pi / 6}
    )
    assert set(rows["date"]) == {"2020-02-29T12:00:00.500000000"}
    assert (set(rows["station"]), set(rows["legs"])) == ({"Kiruna"}, {2})
    assert tuple(rows.loc["range_rate", ["count_time", "offset"]]) == (4.0, -2.0)
    applied = read_tdm(saved(TDM.replace("APPLIED = NO", "APPLIED = YES"))).readings
    assert 1500.75e3 in applied["value"].tolist()


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("DATA_STOP", "CLOCK_BIAS = 2020-060T12:00:00 1e-6\nDATA_STOP", "CLOCK_BIAS .1 line"),
        ("= AZEL", "= RADEC", "ANGLE_1.*RADEC"),
        ("= km", "= RU", "RANGE .*RU"),
        ("META_STOP", "RANGE_MODULUS = 1000\nMETA_STOP", "RANGE .*RANGE_MODULUS"),
    ],
)
def test_an_unsupported_data_type_is_named_whether_refused_or_skipped(saved, old, new, named):
    path = saved(TDM.replace(old, new))
    with pytest.raises(InputError, match=named) as refusal:
        read_tdm(path)
    assert read_tdm(path, skip_unsupported=True).unsupported == refusal.value.problems[:-1]


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (read_tdm, TDM.replace("DATA_STOP", ""), "cut short"),
        (read_tdm, TDM.replace("1500.75", "1500,75"), 'line 19: "1500,75" is not a number'),
        (read_tdm, TDM.replace("2020-060", "2021-366"), "line 19: .* is not a date"),
        (read_tdm, TDM.replace("CORRECTIONS_APPLIED = NO\n", ""), "no CORRECTIONS_APPLIED"),
        (read_tdm, TDM.replace("ANGLE_1", "ANGLE_2"), "two different values of elevation"),
        (read_tdm, TDM.replace("1,2,1", "1,2,3"), "PATH = 1,2,3"),
        (read_tdm, TDM.replace("MODE = SEQUENTIAL", "TIMETAG_REF = NOON"), "NOON"),
        (read_tdm, TDM.replace("-0.25", "-250 [m]"), 'line 15: .* in km, not in "m"'),
        (read_tdm, OEM, "this is a CCSDS OEM"),
        (read_oem, "<?xml version='1.0'?><oem/>", "XML"),
        (read_oem, TDM_XML, '"tdm" with no CCSDS OEM'),
        (read_oem, OEM_XML[:-30], "not valid XML at line"),
        (read_oem, OEM_XML.replace("<Y>0.0</Y>", ""), "line 12: this stateVector has no Y"),
        (read_oem, OEM_XML.replace('"km"', '"m"'), 'in km, not in "m"'),
        (read_oem, OEM_XML.replace("<data>", '<data><include href="a"/>'), "does not belong"),
        (read_oem, '<!DOCTYPE oem [<!ENTITY x "7000">]>' + OEM_XML, "entities"),
        (read_tdm, '<!DOCTYPE tdm SYSTEM "tdm.dtd">' + TDM_XML, "outside references"),
        (read_oem, OEM_XML.replace("7000.0", "&x;"), "undefined entity"),
        (read_oem, "<oem>" * 200, "nested"),
        (read_oem, OEM.replace("STOP_TIME = 2020", "STOP_TIME = 2024")[:-14], "cut short"),
        (read_sp3, SP3.replace("29 12  0  0.00000000\nP", "29 12 60  0.00000000\nP"), "its place"),
        (read_oem, OEM[: OEM.rindex("2020-02")], "cut short"),
        (read_oem, OEM.replace(" 7.5 ", " "), "line 13: expected a date and six numbers"),
        (read_oem, OEM + "2020-02-29T12:00:00 1 2 3 4 5 6", "second, different state"),
        (read_sp3, SP3.replace("EOF", ""), "cut short"),
        (read_sp3, SP3.replace("       2 ORBIT", "       3 ORBIT"), "promises 3 epochs"),
        (read_sp3, SP3, "several satellites; choose from G01, L47"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_a_faulty_file_is_refused_with_its_cause(saved, reader, text, cause):
    with pytest.raises(InputError, match=cause):
        reader(saved(text))


def test_sp3_reads_touching_columns_and_leaves_out_missing_positions(saved):
    high, low = (read_sp3(saved(SP3), name) for name in ("g01", "L47"))
    assert (high.time_scale, high.frame) == ("GPS", "IGS14")
    np.testing.assert_allclose(high.states[0], [15000000.001, -120000500, 1250, 1e3, -2e3, 0.5])
    assert list(low.dates) == ["2020-02-29T12:01:00.000000000"]
    np.testing.assert_array_equal(low.states, [[7e6, 1e3, 2e3, np.nan, np.nan, np.nan]])


@pytest.mark.parametrize(
    ("declared", "names", "frame"),
    [
        ("XEYN", ["x_east", "y_north"], ""),
        ("XSYE", ["x_south", "y_east"], ""),
        ("RADEC\nREFERENCE_FRAME = ICRF", ["right_ascension", "declination"], "ICRF"),
    ],
)
def test_angles_are_named_for_their_mount(saved, declared, names, frame):
    text = TDM.replace("AZEL", f"{declared}\nCORRECTION_ANGLE_2 = 15")
    rows = read_tdm(saved(text)).readings.set_index("observable")
    assert list(rows.loc[names, "value"]) == pytest.approx([1.5 * np.pi, np.pi / 4])
    assert list(rows.loc[[*names, "range"], "frame"]) == [frame, frame, ""]


def test_a_reading_says_which_event_its_date_marks(saved):
    assert set(read_tdm(saved(TDM)).readings["time_tag"]) == {"receive"}
    rows = read_tdm(saved(TDM.replace("MODE = SEQUENTIAL", "TIMETAG_REF = TRANSMIT"))).readings
    assert set(zip(rows["time_tag"], rows["date"], strict=True)) == {
        ("transmit", "2020-02-29T12:00:00.500000000")
    }


def test_xml_reads_as_kvn_does(saved):
    assert read_tdm(saved(TDM_XML)).readings.equals(read_tdm(saved(TDM)).readings)
    (from_xml,), (from_kvn,) = read_oem(saved(OEM_XML)), read_oem(saved(OEM))
    assert repr(from_xml) == repr(from_kvn)
    np.testing.assert_array_equal(from_xml.states[0], [7e6, 0, -1500, 0, 7500, 250])
    np.testing.assert_array_equal(from_xml.states, from_kvn.states)


def test_xml_is_read_in_the_encoding_that_it_declares(saved):
    text = '<?xml version="1.0" encoding="windows-1251"?>' + OEM_XML.replace("PROBE", "Луч")
    assert read_oem(saved(text, "cp1251"))[0].name == "Луч"


def test_an_oem_keeps_its_useable_span_and_frame_epoch_when_written_back(saved, tmp_path):
    declared = "USEABLE_START_TIME = 2020-060T12:00:20\nREF_FRAME_EPOCH = 2020-001T00:00:00\n"
    (orbit,) = read_oem(saved(OEM.replace("META_STOP", declared + "META_STOP")))
    write_oem(tmp_path / "a.oem", orbit)
    for each in (orbit, *read_oem(tmp_path / "a.oem")):
        assert [date[11:19] for date in each.useable] == ["12:00:20", "12:01:00"]
        assert each.frame_epoch.startswith("2020-01-01T00")


WHOLE_SP3 = re.sub("PL47.*\n", "", SP3)


@pytest.mark.parametrize(
    ("reader", "text", "warning"),
    [
        (read_oem, OEM.replace("STOP_TIME = 2020", "STOP_TIME = 2024"), "the states end before"),
        (read_oem, OEM.replace("META_STOP", "SCALE = 2\nMETA_STOP"), '"SCALE" is not a keyword'),
        (read_tdm, TDM.replace("META_STOP", "BIAS = 2\nMETA_STOP"), '"BIAS" is not a keyword'),
        (read_sp3, WHOLE_SP3.replace("EOF", ""), "no EOF"),
        (read_sp3, WHOLE_SP3.replace("cc GPS", "cc GLO"), "read as UTC"),
        (read_sp3, WHOLE_SP3.replace("100.000000\n", "100.000000" + " " * 18 + "M\n"), "manoeuvre"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_what_is_mended_or_not_understood_is_a_warning(saved, reader, text, warning):
    found = reader(saved(text))
    (said,) = (found[0] if reader is read_oem else found).warnings
    assert warning in said


@pytest.mark.parametrize(
    ("first", "second", "scale", "meant"),
    [
        ("2020  2 29 12 59  0", "2020  2 29 12 60  0", "GPS", "2020-02-29T13:00:00"),
        ("2020  2 29 12  0  0", "2020  2 29 12  0 60", "GPS", "2020-02-29T12:01:00"),
        ("2020  2 29 23 59  0", "2020  2 29 24  0  0", "GPS", "2020-03-01T00:00:00"),
        ("2020  2 29 23 59  0", "2020  3  1 24  0  0", "GPS", "2020-03-01T00:00:00"),
        ("2020  2 28 23 59  0", "2020  3  0  0  0  0", "GPS", "2020-02-29T00:00:00"),
        ("2016 12 31 23 59  0", "2016 12 31 23 59 60", "GPS", "2017-01-01T00:00:00"),
        ("2016 12 31 23 59  0", "2016 12 31 23 59 60", "UTC", "2016-12-31T23:59:60"),
    ],
)
def test_an_sp3_epoch_beyond_its_range_follows_the_one_before(saved, first, second, scale, meant):
    text = WHOLE_SP3.replace("*  2020  2 29 12  0  0", f"* {first}").replace("GPS", scale)
    orbit = read_sp3(saved(text.replace("*  2020  2 29 12  1  0", f"* {second}")))
    assert orbit.dates[1][:19] == meant
    assert bool(orbit.warnings) == (scale == "GPS")


READERS = {
    TDM_XML: lambda path: read_tdm(path).readings["value"].to_numpy(),
    OEM_XML: lambda path: read_oem(path)[0].states,
    TDM: lambda path: read_tdm(path).readings["value"].to_numpy(),
    OEM: lambda path: read_oem(path)[0].states,
    SP3: lambda path: read_sp3(path, "G01").states,
}


@pytest.mark.parametrize("text", READERS, ids=["tdm xml", "oem xml", "tdm", "oem", "sp3"])
def test_the_way_a_file_is_saved_does_not_matter(saved, text):
    expected = READERS[text](saved(text))
    for changed, encoding in [
        (text.replace("\n", "\r\n"), "utf-16"),
        (text.replace("\n", " \r\r"), "utf-8-sig"),
        (text.lower().replace("made up", "café"), "cp1252"),
    ]:
        path = saved(changed, encoding)
        np.testing.assert_array_equal(READERS[text](path), expected)
        path.write_bytes(gzip.compress(path.read_bytes()))
        np.testing.assert_array_equal(READERS[text](path), expected)
        assert file_format(path) == ("sp3" if text is SP3 else "ccsds")


@settings(max_examples=300)
@given(st.sampled_from(list(READERS)), st.data())
def test_a_damaged_file_gives_finite_values_or_a_clear_error(saved, text, data):
    start = data.draw(st.integers(0, len(text)))
    stop = start + data.draw(st.integers(0, 40))
    junk = data.draw(st.text("09.-eT: =\n*PV,٣", max_size=4))
    with contextlib.suppress(InputError):
        values = READERS[text](saved(text[:start] + junk + text[stop:]))
        assert values.size and not np.isinf(values).any()


def test_an_oem_is_written_in_kilometres_and_reads_back(tmp_path):
    states = np.array([[7e6, 1.0, -2.0, 3e-3, 7.5e3, 4.0], [6.9e6, 4e5, 1.0, -490.0, 7.4e3, 4.0]])
    dates = np.array(["2016-12-31T23:59:60.000000000", "2017-01-01T00:00:59.000000000"])
    orbit = Ephemeris(dates, states, "UTC", "GCRF", name="Two\nlines")
    write_oem(tmp_path / "a.oem", orbit, cov=np.tile(4 * np.eye(6), (2, 1, 1)), comments=["é"])
    (back,) = read_oem(tmp_path / "a.oem")
    np.testing.assert_allclose(back.states, states, rtol=1e-12)
    assert (list(back.dates), back.frame, back.name) == (list(dates), "GCRF", "Two?lines")
    last_row = (tmp_path / "a.oem").read_text("ascii").splitlines()[-2]
    assert [float(value) for value in last_row.split()] == [0, 0, 0, 0, 0, 4e-6]

    states[0, 0] = np.nan
    with pytest.raises(ValueError, match="missing values"):
        write_oem(tmp_path / "a.oem", orbit)
    assert read_oem(tmp_path / "a.oem")[0].states[0, 0] == 7e6


def test_the_archived_ephemerides_read_as_their_text_says(real_data):
    sentinel = read_sp3(next((real_data / "sentinel3a").glob("*.sp3")))
    assert (len(sentinel.dates), sentinel.time_scale, sentinel.frame) == (13109, "TAI", "ITRF")
    assert sentinel.states[0, [0, 3]] == pytest.approx([-4380408.826, 5951.899811], rel=1e-14)
    (station,) = read_oem(real_data / "ccsds" / "ISS.resampled.truncated.txt")
    assert station.states[-1, [0, 3]] == pytest.approx([-686092.044989599, 7604.32652821943])
    surveyor = read_oem(real_data / "ccsds" / "OEMExample1.txt")
    assert [len(segment.dates) for segment in surveyor] == [4, 4, 4]
    assert surveyor[1].states[0, 1] == pytest.approx(-63042.0)


@pytest.mark.parametrize(
    ("number", "named"), [(2, "RECEIVE_FREQ_1"), (4, "RANGE_UNITS = RU"), (6, "PATH = 1,2,3,2,1")]
)
def test_the_standards_examples_name_what_cannot_be_used(real_data, number, named):
    with pytest.raises(InputError, match=named):
        read_tdm(real_data / "ccsds" / f"TDMExample{number}.txt", skip_unsupported=True)


def test_the_standards_example_with_two_stations(real_data):
    message = read_tdm(real_data / "ccsds" / "TDMExample8.txt", skip_unsupported=True)
    assert not message.unsupported
    assert message.readings.groupby("station").size().to_dict() == {"HBSTK": 9, "WHM1": 12}


def text_of(path):
    return (
        gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    ).decode()


def test_every_public_sp3_file_reads_as_its_text_says(real_data):
    paths = sorted((real_data / "formats" / "sp3").iterdir())
    assert len(paths) == 6
    for path in paths:
        lines = [line.split() for line in text_of(path).splitlines()]
        name = next(words[0] for words in reversed(lines) if words[0][0] == "P")[1:]
        orbit = read_sp3(path, name)
        for letter, columns, to_si in (("P", slice(3), 1e3), ("V", slice(3, 6), 0.1)):
            if rows := [words[1:4] for words in lines if words[0] == letter + name]:
                np.testing.assert_array_equal(
                    orbit.states[:, columns], np.array(rows, float) * to_si
                )
        steps = np.diff(orbit.dates.astype("datetime64[ns]")) / np.timedelta64(1, "s")
        assert (steps == float(lines[1][-3])).all()


def test_every_public_ccsds_file_reads_as_its_text_says(real_data):
    folder = real_data / "formats"
    (xml,), (kvn,) = read_oem(folder / "oem/oem_g14.xml"), read_oem(folder / "oem/test.oem")
    numbers = re.findall(r"<[XYZ](?:_DOT)?>(.*)<", text_of(folder / "oem/oem_g14.xml"))
    np.testing.assert_array_equal(xml.states.ravel(), 1e3 * np.array(numbers, float))
    rows = [line.split()[1:] for line in text_of(folder / "oem/test.oem").splitlines()[-2:]]
    np.testing.assert_array_equal(kvn.states, 1e3 * np.array(rows, float))
    degree = np.pi / 180
    for name, keyword, observable, correction, to_si in [
        ("e9", "RANGE", "range", 0, 1e3),
        ("e12", "ANGLE_1", "x_south", -0.09, degree),
        ("e12", "ANGLE_2", "y_east", 0.18, degree),
        *((name, "ANGLE_1", "right_ascension", 0, degree) for name in ("e16", "e22")),
        *((name, "ANGLE_2", "declination", 0, degree) for name in ("e16", "e22")),
        *((name, "MAG", "magnitude", 0, 1) for name in ("e16", "e22")),
    ]:
        message = read_tdm(path := folder / f"tdm/tdm_{name}.kvn")
        values = np.array(re.findall(rf"(?m)^{keyword} = \S+ (\S+)", text_of(path)), float)
        found = message.readings["value"][message.readings["observable"] == observable]
        np.testing.assert_allclose(found, (values + correction) * to_si, rtol=1e-15)
        assert len(values) and not message.warnings

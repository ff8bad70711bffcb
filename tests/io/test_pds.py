import gzip
import re
import struct

import numpy as np
import pytest

from jaxrecon.io import TEXT, Column, InputError, read_table
from jaxrecon.io._pds import read_pds

ROWS = "-300  184.334 1055.2\r\n-299  183.881   -1.0\r\n-298   99.429 1055.0\r\n"
WANTED = {"altitude": "m", "mass": "kg"}
SPANS = ((1, 4), (7, 7), (15, 6))
FIELDS = (("TIME", "SECONDS"), ("ALTITUDE", "KM"), ("MASS", "KG"))


def pds3_columns(spans=SPANS, extra=""):
    return "".join(
        f'OBJECT = COLUMN\n NAME = "{name}"\n UNIT = "{unit}"\n START_BYTE = {start}\n'
        f" BYTES = {size}\n MISSING_CONSTANT = -1\n{extra * (name == 'MASS')}END_OBJECT = COLUMN\n"
        for (name, unit), (start, size) in zip(FIELDS, spans, strict=True)
    )


def pds3(columns=None, pointer='"PASS.TAB"', form="ASCII"):
    return (
        f"PDS_VERSION_ID = PDS3\nRECORD_BYTES = 22\n^TABLE = {pointer}\nOBJECT = TABLE\nROWS = 3\n"
        f"INTERCHANGE_FORMAT = {form}\n{columns or pds3_columns()}END_OBJECT = TABLE\nEND\n"
    )


def pds4(spans=SPANS, offset=0, form="Character", extra=""):
    fields = "".join(
        f"<Field_{form}><name>{name}</name><unit>{unit}</unit>"
        f"<field_location>{start}</field_location><field_length>{size}</field_length>"
        "<Special_Constants><missing_constant>-1</missing_constant></Special_Constants>"
        f"</Field_{form}>"
        for (name, unit), (start, size) in zip(FIELDS, spans, strict=True)
    )
    return (
        '<Product_Observational xmlns="http://pds.nasa.gov/pds4/pds/v1"><File_Area_Observational>'
        f"<File><file_name>pass.tab</file_name></File><Table_{form}><offset>{offset}</offset>"
        f"<records>3</records>{extra}<Record_{form}>{fields}</Record_{form}></Table_{form}>"
        "</File_Area_Observational></Product_Observational>"
    )


@pytest.fixture
def read(tmp_path):
    def read(label, rows=ROWS, opened="pass.lbl", wanted=WANTED, time="time"):
        for name, content in (("pass.lbl", label), ("pass.tab", rows)):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / opened, wanted, time=time)

    return read


def assert_right(table):
    np.testing.assert_array_equal(table.time, [-300, -299, -298])
    np.testing.assert_allclose(table["altitude"], [184334, 183881, 99429])
    np.testing.assert_array_equal(table["mass"], [1055.2, np.nan, 1055.0])


COMMAS = "<field_delimiter>Comma</field_delimiter>"
PRODUCTS = {
    "PDS3": (pds3(), ROWS),
    "without carriage returns": (pds3(), ROWS.replace("\r", "")),
    "label in upper case": (pds3(), ROWS, "PASS.LBL"),
    "table in place of its label": (pds3(), ROWS, "pass.tab"),
    "heading record": (pds3(pointer='("PASS.TAB", 2)'), "t h m\r\n" + ROWS),
    "heading bytes": (pds3(pointer='("PASS.TAB", 8 <BYTES>)'), "t h m\r\n" + ROWS),
    "attached": (pds3(pointer=pds3().count("\n") + 1) + ROWS, ""),
    "attached in long records": (pds3(pointer=31).ljust(30 * 22) + ROWS, ""),
    "abutting": (
        pds3(pds3_columns(((1, 4), (5, 7), (12, 6)))),
        "-300184.3341055.2\n-299183.881  -1.0\n-298 99.4291055.0\n",
    ),
    "undescribed column": (pds3(), ROWS.replace("\r", " 7\r")),
    "PDS4": (pds4(), ROWS),
    "PDS4 with a wrong offset": (pds4(offset=1), ROWS),
    "PDS4 delimited": (
        pds4(form="Delimited", extra=COMMAS),
        "-300,184.334,1055.2\n-299,183.881,-1\n-298,99.429,1055\n",
    ),
}


@pytest.mark.parametrize("product", PRODUCTS)
def test_products(read, product):
    table = read(*PRODUCTS[product])
    assert_right(table)
    assert not table.notes


@pytest.mark.parametrize("spans", [((2, 3), (8, 6), (16, 5)), ((1, 7), (8, 8), (16, 5))])
def test_a_label_that_would_drop_digits_is_overruled_aloud(read, spans):
    for label in (pds3(pds3_columns(spans)), pds4(spans)):
        table = read(label)
        assert_right(table)
        assert "wrong place" in table.notes[0]


def test_scaling_and_format_files(read, tmp_path):
    (tmp_path / "LABEL").mkdir()
    (tmp_path / "LABEL/a.fmt").write_text(pds3_columns(extra="SCALING_FACTOR = 2\nOFFSET = 1\n"))
    table = read(pds3('^STRUCTURE = "A.FMT"\n'))
    np.testing.assert_allclose(table["mass"], [2111.4, np.nan, 2111.0])
    assert {path.name for path in table.files} == {"pass.lbl", "pass.tab", "a.fmt"}


def with_special(tag, value):
    before, _, after = pds4().rpartition("</Special_Constants>")
    return f"{before}<{tag}>{value}</{tag}></Special_Constants>{after}"


@pytest.mark.parametrize(
    "label",
    [
        *(
            pds3(pds3_columns(extra=f"{declared}\n"))
            for declared in [
                *(f"{key}_CONSTANT = 1055" for key in ("INVALID", "NOT_APPLICABLE", "INFINITY")),
                *(f"{key} = 1055.0" for key in ("MISSING", "NULL", "HIGH_INSTR_SATURATION")),
                "NULL_CONSTANT = 1055.0 <KG>",
                'UNKNOWN_CONSTANT = "1.055E3"',
                "INVALID_CONSTANT = (7, 1055)",
                "INVALID_CONSTANT = 16#41F#",
                "VALID_MINIMUM = 1055.1",
                "VALID_MINIMUM = 1055100 <G>",
                "VALID_RANGE = (1055.2, 2000)",
            ]
        ),
        pds3("NULL_CONSTANT = 1055\n" + pds3_columns()),
        *(with_special(f"{kind}_constant", 1055) for kind in ("saturated", "error", "invalid")),
        with_special("low_representation_saturation", "1055.0"),
        with_special("valid_minimum", 1055.2),
    ],
    ids=lambda _: "",
)
def test_every_way_to_declare_a_value_bad(read, label):
    np.testing.assert_array_equal(read(label)["mass"], [1055.2, np.nan, np.nan])


@pytest.mark.parametrize(
    ("label", "warning"),
    [
        (pds3(pds3_columns(extra="BAD_VALUE = 1055\n")), 'BAD_VALUE = "1055" is not understood'),
        (pds3(pds3_columns(extra='VALID_MAXIMUM = "HIGH"\n')), "is not a number"),
        (pds3(pds3_columns(extra="NULL = 1055 <S>\n")), "NULL = .* is not understood"),
        (with_special("doubtful_above", 1055), '"doubtful_above" is not understood'),
    ],
    ids=lambda _: "",
)
def test_a_declaration_that_is_not_understood_warns_whoever_reads_its_column(read, label, warning):
    table = read(label)
    assert_right(table)
    assert re.search(warning, *table.notes)
    assert not read(label, wanted={"altitude": "m"}).notes


def test_a_gzipped_product_keeps_its_label(tmp_path):
    (tmp_path / "pass.lbl.gz").write_bytes(gzip.compress(pds3().encode()))
    (tmp_path / "pass.tab.gz").write_bytes(gzip.compress(ROWS.encode()))
    for name in ("pass.lbl.gz", "pass.tab.gz"):
        assert_right(read_table(tmp_path / name, WANTED, time="time"))


def field4(form, name, data_type, start=1, size=1, extra=""):
    return (
        f"<Field_{form}><name>{name}</name><data_type>{data_type}</data_type>{extra}"
        f"<field_location>{start}</field_location><field_length>{size}</field_length></Field_{form}>"
    )


def table4(form, fields, extra=""):
    label = pds4(form=form, extra=extra)
    return re.sub(f"<Field_{form}>.*</Field_{form}>", fields, label)


def column3(name, data_type, start, size, extra=""):
    return (
        f"OBJECT = COLUMN\nNAME = {name}\nDATA_TYPE = {data_type}\nSTART_BYTE = {start}\n"
        f"BYTES = {size}\n{extra}\nEND_OBJECT = COLUMN\n"
    )


NULL_BITS = bytes.fromhex("ff7ffffb")
RECORDS = b"".join(
    struct.pack("<h", count) + real + struct.pack(">2d", row, -row) + b"ab"
    for row, (count, real) in enumerate(
        [(-3, struct.pack(">f", 1.5)), (-99, NULL_BITS), (500, struct.pack(">f", -99.9))]
    )
)
BINARY3 = pds3(
    "ROW_BYTES = 22\nROW_SUFFIX_BYTES = 2\n"
    + column3("COUNT", "LSB_INTEGER", 1, 2, "SCALING_FACTOR = 0.5\nMISSING_CONSTANT = -99")
    + column3("REAL", "IEEE_REAL", 3, 4, "NULL = 16#FF7FFFFB#\nINVALID_CONSTANT = -99.9")
    + "OBJECT = CONTAINER\nSTART_BYTE = 7\nBYTES = 8\nREPETITIONS = 2\n"
    + column3("PAIR", "IEEE_REAL", 1, 8)
    + "END_OBJECT = CONTAINER\n",
    form="BINARY",
)
SPECIAL = "<Special_Constants><missing_constant>{}</missing_constant>{}</Special_Constants>"
BINARY4 = table4(
    "Binary",
    "<record_length>24</record_length>"
    + field4(
        "Binary",
        "count",
        "SignedLSB2",
        1,
        2,
        "<scaling_factor>0.5</scaling_factor>" + SPECIAL.format(-99, ""),
    )
    + field4(
        "Binary",
        "real",
        "IEEE754MSBSingle",
        3,
        4,
        SPECIAL.format("0xFF7FFFFB", "<error_constant>-99.9</error_constant>"),
    )
    + "<Group_Field_Binary><repetitions>2</repetitions><group_location>7</group_location>"
    + "<group_length>16</group_length>"
    + field4("Binary", "pair", "IEEE754MSBDouble", 1, 8)
    + "</Group_Field_Binary>",
)
ATTACHED = BINARY3.replace('"PASS.TAB"', "41").encode().ljust(40 * 22) + RECORDS


@pytest.mark.parametrize("label", [BINARY3, BINARY4, ATTACHED], ids=["PDS3", "PDS4", "attached"])
def test_binary_tables(read, label):
    expected = {"count": [-1.5, np.nan, 250], "real": [1.5, np.nan, np.nan], "pair_2": [0, -1, -2]}
    table = read(label, RECORDS, wanted=dict.fromkeys(expected, ""), time=None)
    np.testing.assert_equal(dict(table.columns), expected)
    assert not table.notes


@pytest.mark.parametrize(
    ("data_type", "stored", "extra", "value"),
    [
        ("VAX_REAL", "20410000", "", 2.5),
        ("IBM_REAL", "c276a000", "", -118.625),
        ("PC_REAL", "0000c03f", "", 1.5),
        ("MSB_UNSIGNED_INTEGER", "f0000102", "BIT_MASK = 16#0000FFFF#", 258),
        ("ASCII_REAL", "20322e35", "", 2.5),
    ],
)
def test_pds3s_own_binary_types(read, data_type, stored, extra, value):
    label = pds3("ROW_BYTES = 4\n" + column3("A", data_type, 1, 4, extra), form="BINARY")
    assert (
        list(read(label, 3 * bytes.fromhex(stored), wanted={"a": ""}, time=None)["a"])
        == [value] * 3
    )


def test_a_binary_table_that_does_not_fit_its_label(read):
    options = {"wanted": {"count": ""}, "time": None}
    with pytest.raises(InputError, match="71 bytes where its label needs 72"):
        read(BINARY4, RECORDS[:-1], **options)
    with pytest.raises(InputError, match="limit of 10,000,000 rows"):
        read(BINARY3.replace("ROWS = 3", "ROWS = 300000000"), RECORDS, **options)
    assert "goes on after the 3 rows" in read(BINARY4, 2 * RECORDS, **options).notes[0]
    assert "N/A or UNK" in read(BINARY3, b"\x00\x80" + RECORDS[2:], **options).notes[0]


def test_groups_bases_and_line_ends_inside_a_delimited_cell(read):
    inner = field4("Delimited", "b", "ASCII_Numeric_Base16")
    group = "<Group_Field_Delimited><repetitions>2</repetitions>{}</Group_Field_Delimited>"
    fields = field4("Delimited", "note", "ASCII_String") + group.format(
        field4("Delimited", "a", "ASCII_Boolean") + group.format(inner)
    )
    rows = "x,true,0,0,0,10,0\r\ny\nz,false,0,0,0,1E1,0\r\nw,UNK,0,0,0,ff,0\r\n"
    wanted = {"note": TEXT, "a_1": "", "b_2_1": ""}
    table = read(table4("Delimited", fields, COMMAS), rows, wanted=wanted, time=None)
    np.testing.assert_equal(
        dict(table.columns),
        {"note": ["x", "y z", "w"], "a_1": [1, 0, np.nan], "b_2_1": [16, 481, 255]},
    )


def test_a_right_label_with_text_against_a_number_is_trusted(read):
    fields = (
        field4("Character", "number", "ASCII_Integer", 1, 2)
        + field4("Character", "type", "ASCII_String", 3, 1)
        + field4("Character", "name", "ASCII_String", 5, 5)
    )
    wanted = {"number": "", "type": TEXT, "name": TEXT}
    rows = " 2P/A b 1\r\n14C/Dé 2\r\n 3P/F g 3\r\n"
    table = read(table4("Character", fields), rows, wanted=wanted, time=None)
    assert [column[1] for column in table.columns.values()] == [14, "C", "Dé 2"]
    assert not table.notes


def test_missing_rows_are_reported(read):
    assert "2 rows where its label says 3" in read(pds3(), ROWS[:44]).notes[0]


@pytest.mark.parametrize(
    ("label", "rows", "message"),
    [
        (pds3(), ROWS[:-5], "line 3: the file ends in the middle of a row"),
        (pds3(pds3_columns(((2, 3), (7, 7), (15, 6)))), ROWS.replace("\r", " 7\r"), "cut through"),
        (pds3(pointer='"OTHER.TAB"'), ROWS, "its table is missing"),
        (pds3(form="BINARY"), ROWS, "are not a type that is read"),
        (pds3().replace("ROWS = 3", ""), ROWS, "ROWS.* is missing"),
        (pds4()[:-9], ROWS, "not a valid PDS label"),
        (pds3(), "", "has no rows"),
    ],
    ids=lambda value: value[:12],
)
def test_broken_products(read, label, rows, message):
    with pytest.raises(InputError, match=message):
        read(label, rows)


@pytest.mark.parametrize(
    "label",
    [
        "spirit/2TRANSFORMED.LBL",
        "spirit/2HIGHRATE.LBL",
        "galileo/e03z1.lbl",
        "galileo/e03z2.lbl",
        "galileo/upperatm.lbl",
        "huygens/HASI_L4_ATMO_PROFILE_DESCEN.LBL",
        "maven/mvn_acc_l3_pro-acc-p03302_20160610_v02_r01.xml",
    ],
)
def test_every_archived_value_equals_the_files_own_text(real_data, label):
    sheet = read_pds(real_data / label, [], None)
    lines = sheet.files[-1].read_text().replace(";", " ").splitlines()
    expected = np.array([line.split() for line in lines if line.strip()], float)
    found = np.column_stack([sheet.cells(i).astype(float) for i in range(len(sheet.fields))])
    np.testing.assert_array_equal(found, expected)


def test_archived_units(real_data):
    maven = read_table(
        next((real_data / "maven").glob("*.xml")),
        {"areodetic altitude": "m", "spacecraft mass": "kg", "99-sec density": "kg/m^3"},
        time="seconds from periapsis",
    )
    first = [maven.time[0], *(column[0] for column in maven.columns.values())]
    assert first == pytest.approx([-300, 184334, 1055.214, 1e-12], rel=1e-12, abs=0)
    wanted = {"pressure": "Pa", "molar": Column("kg/mol", name="molecular weight"), "R": "J/kg/K"}
    galileo = read_table(real_data / "galileo/upperatm.lbl", wanted)
    first = [column[0] for column in galileo.columns.values()]
    assert first == pytest.approx([9.665e-5, 1.999e-3, 4159.2])


def test_the_public_pds4_products_read_as_their_bytes_say(real_data):
    folder = real_data / "formats" / "pds4"

    sheet = read_pds(folder / "Product_Table_Binary.xml", [], None)
    rows = np.array([*struct.iter_unpack(">I2H7d3I4Bd2I", sheet.files[-1].read_bytes())])
    np.testing.assert_array_equal(np.transpose([*map(sheet.cells, range(20))]), rows)
    wanted = {"z_motor_position": "m", "temperature_sensor": "K", "butterfly_switch_1": ""}
    table = read_table(folder / "Product_Table_Binary.xml", wanted | {"sclk_subseconds": "s"})
    expected = rows[:, [7, 9, 10, 1]] * [1e-3, 1, 1, 1 / 256] + [0, 273.15, 0, 0]
    np.testing.assert_allclose(np.column_stack([*table.columns.values()]), expected, rtol=1e-14)

    lines = (folder / "colors.tab").read_text().splitlines()
    table = read_table(folder / "colors.xml", {"comet name": TEXT, "VR": "", "RI Error": ""})
    numbers = np.array([line[46:79].replace("-.99", "nan").split() for line in lines], float)
    np.testing.assert_array_equal([table["VR"], table["RI Error"]], numbers[:, [2, 5]].T)
    assert list(table["comet name"]) == [line[5:30].strip() for line in lines]
    assert not table.notes

    records = (folder / "delim_data.csv").read_bytes().decode().split("\r\n")
    label, names = folder / "Product_DelimitedTable.xml", ("electron counts", "ion counts")
    # The label garbles two of its units, so they are given here.
    table = read_table(label, {f"{name} {i + 1} [counts]": "" for name in names for i in range(10)})
    counts = [[float(cell or "nan") for cell in line.split(",")[4:]] for line in records[:20]]
    np.testing.assert_array_equal(np.column_stack([*table.columns.values()]), counts)
    assert read_table(label, {"field_4_3_2_3_2": ""})["field_4_3_2_3_2"].tolist() == [4, 4, 4]
    table = read_table(label, {"tec_enabled": ""}, time="start_time")
    np.testing.assert_array_equal(table["tec_enabled"], [1, np.nan, 0])

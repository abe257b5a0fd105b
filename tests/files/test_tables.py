import csv
import itertools
import zipfile

import numpy as np
import openpyxl
import pytest
from torchrel.problems.ten_bar import TRUSS

import torchrel as tr
from torchrel.files import sheets
from torchrel.files.tables import DataTable, write_csv

VALUES = [1512.5, 498.25, -3.0]
CLEAN = "id,Strength\n1,1512.5\n2,498.25\n3,-3\n"


def read(tmp_path, content, column="strength", **options):
    (path := tmp_path / "data.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return DataTable(path, [column], **options).numbers(column).tolist()


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",,\n", "\n\n", "\n,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", "   ", " , ")),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Prüfung, 20 °C\n\n".encode("cp1252") + CLEAN.encode(),
        "Strength\nTested,2024\n" + CLEAN.upper(),
        CLEAN.replace("Strength", "  strength [MPa] ")
        .replace("1512.5", '"1,512.5"')
        .replace("-", "\u2212"),
        "id;Strength\n1;1.512,5\n2;4,9825E+02\n3;-3\n",
        "Strength\n1512,5\n498,25\n-3",
        'note,Strength\n"two\nlines",1.5125D3\n"a, b",498.25\n,-3\n',
    ],
)
def test_every_way_of_saving_gives_the_same_numbers(tmp_path, content):
    assert read(tmp_path, content) == VALUES


def test_names_in_a_legacy_code_page(tmp_path):
    assert (
        read(tmp_path, CLEAN.replace("Strength", "Прочность").encode("cp1251"), "прочность")
        == VALUES
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN + "4,n/a\n", "row 5, column 'strength': 'n/a' is not a number"),
        (CLEAN + "4,NaN\n", "row 5.*not a number"),
        (CLEAN.replace("498.25", ""), "row 3, column 'strength': the cell is empty"),
        (CLEAN + "Total,2007.75\n", "row 5.*seems to be no sample"),
        (CLEAN + CLEAN, "row 5.*'Strength' is not a number"),
        (CLEAN + "4,1,512.5\n", "row 5, column 3"),
        (CLEAN + '4,"2,5"\n', "row 5.*decimal mark"),
        ('id,Strength\n1,"1,234"\n', "row 2.*decimals or thousands"),
        ("id;Strength\n1;1.234\n", "row 2.*decimals or thousands"),
        ('note,Strength\na,1\n"b,2\nc,3\nd",4\n', "row 3: a quotation mark"),
        (CLEAN.replace("Strength", "strenght"), "did you mean 'strenght'"),
        ("Strength,STRENGTH\n1,2\n", "several columns"),
        ("id,Strength\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        (b"\xd0\xcf\x11\xe0 old", ".xls"),
        (b"\x89PNG\0\0\1\2 and more bytes than these", "not a table"),
        (b"\xff\xfea", "not valid utf-16"),
        (b"PK\x03\x04 broken", "not a readable xlsx"),
    ],
)
def test_doubt_gets_a_message_with_its_place(tmp_path, content, words):
    with pytest.raises(tr.InputError, match=words):
        read(tmp_path, content)


def test_the_decimal_mark_can_be_given_and_a_short_column_is_noted(tmp_path):
    assert [read(tmp_path, 'id,Strength\n1,"1,234"\n', decimal=mark) for mark in ".,"] == [
        [1234],
        [1.234],
    ]
    (path := tmp_path / "two.csv").write_text("a,b\n1,5\n2,6\n3,8\n4,\n")
    assert "empty from row 5" in str(tr.fit(path, "b"))
    for call, words in (
        (lambda: tr.fit(path), "name one"),
        (lambda: tr.fit(tmp_path / "absent"), "does not exist"),
        (lambda: tr.fit(path, encoding="x"), "unknown encoding"),
    ):
        with pytest.raises(tr.InputError, match=words):
            call()


def workbook(path, **tables):
    book = openpyxl.Workbook()
    for name, rows in tables.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    rows = [
        ["Coupons"],
        [],
        [None, "id", "Strength"],
        [None, 1, 1512.5],
        [None, 2, "498,25"],
        [None, 3, -3],
    ]
    path = workbook(tmp_path / "book.xlsx", A=rows, B=[*rows, [None, 4, "=1+1"]])
    assert DataTable(path, ["strength"], sheet="a").numbers("strength").tolist() == VALUES
    for sheet, words in ((None, "name one with sheet"), ("B", "row 7.*formula"), ("C", "no sheet")):
        with pytest.raises(tr.InputError, match=words):
            DataTable(path, ["strength"], sheet=sheet).numbers("strength")


def test_a_file_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    with (large := tmp_path / "large.csv").open("wb") as file:
        file.truncate(sheets.LARGEST + 1)
    with pytest.raises(tr.InputError, match="limit is 256 MiB"):
        tr.fit(large)
    monkeypatch.setattr(sheets, "LARGEST", 10**5)
    with zipfile.ZipFile(packed := tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", "0" * 10**6)
    with pytest.raises(tr.InputError, match="limit"):
        tr.fit(packed)


def test_a_truss_from_tables(tmp_path):
    nodes = [
        ["Node", "X", "Y", "Fixed"],
        *([n, x, y, "XY" if n > 4 else None] for n, (x, y) in enumerate(TRUSS.nodes.tolist(), 1)),
    ]
    members = [["start", "end"], *(TRUSS.elements + 1).tolist()]
    path, solve = (
        workbook(tmp_path / "truss.xlsx", nodes=nodes, members=members),
        {"area": 1, "modulus": 1, "loads": {2: (0, -1)}},
    )
    assert (
        tr.structures.Truss.from_tables(path, path).solve(**solve).force.tolist()
        == TRUSS.solve(**solve).force.tolist()
    )
    for tables, words in (
        ({"n": nodes, "m": [*members, [1, 9]]}, "row 12, column 'end': node 9"),
        ({"n": nodes, "m": [*members, [1]]}, "row 12, column 'end': the cell is empty"),
        ({"n": [*nodes, nodes[1]], "m": members}, "listed twice"),
        ({"n": [*nodes, [7, 0, 1, "yes"]], "m": members}, "row 8, column 'fixed'"),
    ):
        with pytest.raises(tr.InputError, match=words):
            tr.structures.Truss.from_tables(*[workbook(path, **tables)] * 2)


def test_names_written_to_csv_stay_text(tmp_path):
    write_csv(
        tmp_path / "out.csv",
        ["name", "=A1"],
        [["@sum", -1.5], ["007", 2], ["a,b", 3]],
        overwrite=False,
    )
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        assert list(csv.reader(file)) == [
            ["name", "'=A1"],
            ["'@sum", "-1.5"],
            ["'007", "2"],
            ["a,b", "3"],
        ]


SAMPLES = [1302.0, 1355.0, 1289.0, 1340.0, 1318.0, 1371.0, 1296.0, 1333.0]


def rows(form):
    return "".join(form.format(n, value) + "\n" for n, value in enumerate(SAMPLES, 1))


def fitted(tmp_path, content, column="strength"):
    (path := tmp_path / "data.txt").write_text(content)
    return tr.fit(path, column)


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("# strength modulus\n" + rows("{1:.18e} 7e4"), "strength"),
        ("#strength modulus\n" + rows("{1} 7e4"), "strength"),
        ("load [kN] strength [N / mm2] id\n" + rows("12 {1} {0}"), "strength"),
        ('"max load" strength\n' + rows("12 {1}"), "strength"),
        ('"strength" "modulus"\n' + rows('"{0}" {1} 70'), "strength"),
        ('"strength","modulus"\n' + rows('"{0}",{1},70'), "strength"),
        ("id,strength\n-,MPa\n" + rows("{0},{1}"), "strength"),
        ("id,strength\n,[MPa]\n" + rows("S{0},{1}"), None),
        (rows("{1}"), None),
        ("id,strength\n" + rows("S{0},{1}").replace("S8", "S7b").replace("S5", "\nS5"), None),
    ],
)
def test_shapes_that_programs_write(tmp_path, content, column):
    assert fitted(tmp_path, content, column).values.tolist() == sorted(SAMPLES)


@pytest.mark.parametrize(
    ("content", "column", "words"),
    [
        ("max load strength\n" + rows("12 {1}"), "strength", "3 names in its header but 2"),
        ("max load strength\n" + rows("12 50{0}"), None, "one number or several"),
        ("id,load,strength\n" + rows("{0},{1}"), "load", "3 names in its header but 2"),
        ("strength modulus\n" + rows("{1} 70") + "70\n", "strength", "2 names in its header but 1"),
        (rows("{0},5"), None, "one number or two"),
        ("id,strength\n" + rows("{0},{1}") + "CV [%],4.9\n", "strength", "row 10.*label 'CV"),
        ("id,strength\n" + rows("A-{0},{1}") + "B-basis,1250\n", "strength", "row 10.*no sample"),
        ("strength\n" + rows("{1}") + "\n1325.5\n29.2\n", None, "row 11.*no sample"),
        ("strength\n" + rows("{1}") + "1326\n29.3\n", None, "row 10.*mean of the rows above"),
        ("strength\n" + rows("{1}") + "\n4.9\n", None, "row 11.*follows an empty row"),
        ("strength\nNaN\n" + rows("{1}"), None, "'NaN' is not a number"),
        ("strength\nabout 1300\n" + rows("{1}"), None, "'about 1300' is not a number"),
        ("#DIV/0!\n" + rows("{1}"), None, "is not a number"),
        ("id,strength\n9,n/a\n" + rows("{0},{1}"), None, "name one with column"),
        ("id,strength\nA,n/a\n" + rows("{0},{1}"), "strength", "'n/a' is not a number"),
    ],
)
def test_shapes_that_would_mislead(tmp_path, content, column, words):
    with pytest.raises(tr.InputError, match=words):
        fitted(tmp_path, content, column)


def test_plain_samples_are_seldom_taken_for_a_footer(tmp_path):
    for seed, digits in itertools.product(range(100), (0, 2)):
        values = np.random.default_rng(seed).normal(500, 25, 5 + seed % 20).round(digits)
        (path := tmp_path / "plain.csv").write_text("x\n" + "\n".join(map(str, values)))
        assert DataTable(path).numbers("x").tolist() == values.tolist()


def test_an_outlier_is_named_with_its_row(tmp_path):
    content = "strength\n" + rows("{1}").replace("1289.0", "128.9")
    assert "128.9 (row 4)" in str(fitted(tmp_path, content))
    assert "outliers, far" not in str(fitted(tmp_path, "strength\n" + rows("{1}")))


def test_a_tables_nodes_are_found_by_their_own_labels(tmp_path):
    (nodes := tmp_path / "n").write_text("node x y fixed\n- m m\nA 0 0 xy\nB 2 0 xy\nD 1 1\n")
    (members := tmp_path / "m").write_text("start,end\nA,D\nB,D\n")
    truss = tr.structures.Truss.from_tables(nodes, members)
    for label in "Dd":
        force = truss.solve(area=1, modulus=1, loads={label: (0, 2**0.5)}).force
        assert force.tolist() == pytest.approx([1, 1])


def long_table(tmp_path, separator=",", mark=".", spoil=lambda lines: None):
    values = np.random.default_rng(0).normal(100, 5, (12_000, 2))
    lines = [
        separator.join([f"S{n}", *(repr(x).replace(".", mark) for x in row)])
        for n, row in enumerate(values.tolist())
    ]
    lines.insert(0, separator.join(["specimen", "a", "b"]))
    spoil(lines)
    (tmp_path / "long.csv").write_bytes("\r\n".join(lines).encode())
    return DataTable(tmp_path / "long.csv", ["b"]), values[:, 1]


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), (" ", "."), ("\t", ".")])
def test_the_bulk_of_a_long_clean_table_is_read_at_once(tmp_path, separator, mark):
    table, values = long_table(tmp_path, separator, mark)
    assert np.array_equal(table.numbers("b"), values) and table._bulk.count > 10_000
    assert table.row_numbers == list(range(2, 12_002)) and len(table.labels("specimen")) == 12_000


@pytest.mark.parametrize(
    ("place", "line", "words"),
    [
        (6000, "S,1.5,nan", "row 6001, column 'b': 'nan' is not a number"),
        (6000, "S,1.5", "row 6001, column 'b': the cell is empty"),
        (6000, "S,1.5,2,5", "row 6001, column 4"),
        (12_001, "Mean,1.5,100.0", "row 12002.*labelled 'Mean'"),
    ],
)
def test_a_fault_in_a_long_table_is_found_at_its_row(tmp_path, place, line, words):
    with pytest.raises(tr.InputError, match=words):
        long_table(tmp_path, spoil=lambda lines: lines.insert(place, line))[0].numbers("b")


def test_a_long_table_with_a_gap_is_read_with_care(tmp_path):
    table, values = long_table(tmp_path, spoil=lambda lines: lines.insert(6000, ""))
    assert np.array_equal(table.numbers("b"), values) and table.row_numbers[-1] == 12_002

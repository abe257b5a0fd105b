import csv
import zipfile

import openpyxl
import pytest
from torchrel.problems.ten_bar import TRUSS

import torchrel as tr
from torchrel import sheets
from torchrel.tables import DataTable, write_csv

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

"""Every kind of row of `reproduce` can fail."""

import math
from types import SimpleNamespace

import pytest
from known import BEAM, BEAM_PF

from torchrel.papers import independent, ramu, truss_tables
from torchrel.papers.ledger import Erratum, Ledger
from torchrel.progress import silent

KNOWN = Erratum("a misprint", 2.0, 0.01)


def ledger():
    return Ledger("paper", 0, None, silent, None)


def sampled(pf):
    return SimpleNamespace(pf=pf, stderr=abs(pf))  # however wide it says its error is


KINDS = {
    "agrees": (lambda book, x: book.add("x", 2.0, x, 0.01), "agrees"),
    "sampled": (lambda book, x: book.sampled("x", 2e-3, sampled(x / 1e3), 1e6), "agrees"),
    "erratum": (lambda book, x: book.add("x", 1.0, x, 0.01, erratum=KNOWN), "erratum"),
    "sampled erratum": (
        lambda book, x: book.sampled("x", 0.1, sampled(x), 1e6, 0, KNOWN),
        "erratum",
    ),
    "no model": (
        lambda book, x: book.not_comparable("x", 1.0, x, "lost", x == 2),
        "not comparable",
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_fails_on_a_wrong_result(kind):
    add, status = KINDS[kind]
    book = ledger()
    for value in (2.0, 2.6, 99.0, 1e9, 0.0, math.nan):
        add(book, value)
    assert [row.status for row in book.rows] == [status, *["DISAGREES"] * 5]


@pytest.mark.parametrize(
    "part",
    [ramu._algebraic, truss_tables.full_optimum, truss_tables.factored_design],
)
def test_no_row_of_a_paper_survives_a_corrupted_result(part, monkeypatch):
    calls = []
    add = Ledger.add
    monkeypatch.setattr(Ledger, "add", lambda _, *given, **more: calls.append((given, more)))
    part(ledger())
    sound, corrupted = ledger(), ledger()
    for (quantity, printed, ours, *rest), more in calls:
        add(sound, quantity, printed, ours, *rest, **more)
        add(corrupted, quantity, printed, 99.0, *rest, **more)
    assert "DISAGREES" not in {row.status for row in sound.rows}
    assert {row.status for row in corrupted.rows} == {"DISAGREES"}


def test_the_independent_values_against_known_ones():
    assert independent.beam(*BEAM.values(), 2.145) == pytest.approx([*BEAM_PF.values()], rel=1e-4)
    assert independent.beam_optimum().prod() == pytest.approx(9.43789, rel=1e-5)
    assert independent.plane(lambda a, b: a**2 + b**2 > 13.5) == pytest.approx(
        math.exp(-6.75), 2e-3
    )
    assert independent.plane(lambda a, b: (a < 0) & (b < 0), 2.0) == pytest.approx(7**-0.5, 2e-3)
    assert independent.four_sigma_optimum() == pytest.approx([4.61755, 1.82434], abs=1e-4)

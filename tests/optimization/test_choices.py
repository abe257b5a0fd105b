import itertools

import numpy as np
import openpyxl
import pytest
import torch
from known import U
from practice import certain_tower, random_choices
from scipy import stats

import torchrel as tr

SECTIONS = {
    "Section": ["IPE 100", "IPE 140", "HEA 100", "IPE 180", "HEA 140", "IPE 220"],
    "Area (cm2)": [10.3, 16.4, 21.2, 23.9, 31.4, 33.4],
    "Wy [cm3]": [34.2, 77.3, 72.8, 146.0, 155.0, 252.0],
}


def test_the_tower_with_no_uncertainty():
    best = tr.optimize(certain_tower())
    assert best.cost == pytest.approx(484.854, abs=1e-3) and 0 < best.gap < 0.005
    assert best.design["A"].tolist() == [0.1, 0.3, 3.4, 0.1, 2.1, 1.0, 0.5, 3.4]


def test_the_optimum_that_enumeration_finds(tmp_path):
    def stop(task, done, total):
        if task == "combinations" and done:
            raise KeyboardInterrupt

    problem, _, enumerated = random_choices(0)
    with pytest.raises(tr.Interrupted):
        tr.optimize(problem, checkpoint=tmp_path / "c", progress=stop)
    best = tr.optimize(problem, checkpoint=tmp_path / "c", resume=True)
    assert best.design["a"].tolist() == enumerated.tolist() and best.success
    assert "gap to the relaxed optimum" in str(best)


def beams(choices, seen=None):
    def response(beam, M):
        if seen is not None:
            seen.update(zip(beam.area.tolist(), beam["wy"].tolist(), strict=True))
        return M[:, None] * torch.tensor([1.0, 2.6]) / beam.wy

    return tr.Problem(
        design={"beam": tr.Design(["ipe 100", 0], choices=choices)},
        random={"M": tr.LogNormal(log_mean=7, log_std=0.2)},
        response=response,
        capacity=tr.Shared(tr.LogNormal(log_mean=3.5, log_std=0.07)),
        cost=lambda beam: beam.area.sum(),
        targets=tr.Target(beta=3),
        safety_factor=2.5,
    )


@pytest.mark.parametrize("form", ["dict", "csv", "xlsx"])
def test_rows_of_a_table(form, tmp_path):
    rows = [list(SECTIONS), *zip(*SECTIONS.values(), strict=True)]
    table = SECTIONS if form == "dict" else tmp_path / f"sections.{form}"
    if form == "csv":
        table.write_text("\n".join(";".join(map(str, row)).replace(".", ",") for row in rows))
    elif form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(table)
    seen = set()
    best = tr.optimize(beams(table, seen))
    # The least moduli are 62.5 and 162.6 for the target, and 84 and 219 for the factor.
    assert best.rows["beam"] == ["IPE 140", "IPE 220"] and best.baseline.cost == 23.9 + 33.4
    assert seen <= {tuple(row[1:]) for row in rows} and "IPE 220" in str(best)
    tr.report.write(best, tmp_path / "out", beams(table))
    assert (tmp_path / "out" / "design.csv").read_text().splitlines()[2].endswith(",IPE 220")
    assert tr.load(tmp_path / "out" / "result.json").rows == best.rows
    assert tr.analyze(beams(table), design={"beam": best.rows["beam"]}).met


def test_choices_beside_a_continuous_variable():
    widths = [1.0, 1.5, 2.5, 4.0]
    problem = tr.Problem(
        design={"b": tr.Design(4, choices=widths), "h": tr.Design(5, (1, 9))},
        random={"M": tr.LogNormal(log_mean=3, log_std=0.2)},
        limit_state=lambda b, h, M: b * h**2 - M,
        cost=lambda b, h: b * h + 0.5 * h**2,
        constraints=lambda b, h: 3 * b - h,
        targets=tr.Target(beta=3),
    )
    best = tr.optimize(problem)
    depths = {b: (np.exp(3.6) / b) ** 0.5 for b in widths}
    b = min((b for b in widths if depths[b] <= 3 * b), key=lambda b: problem.cost(b, depths[b]))
    assert best.design["b"] == b and best.success
    assert best.design["h"].item() == pytest.approx(depths[b], rel=2e-3)


def test_a_choice_that_is_a_place_in_the_models_own_list():
    strengths = torch.tensor([2.0, 4.5, 3.2, 3.6, 9.0], dtype=torch.float64)
    prices = torch.tensor([1.0, 5.0, 2.0, 3.0, 6.0], dtype=torch.float64)
    problem = tr.Problem(
        design={"k": tr.Design([0, 0], choices=range(5))},
        random={"u": tr.Normal(mean=[0, 0], std=1)},
        limit_state=lambda k, u: strengths[k.long()] - u,
        cost=lambda k: prices[k.long()].sum(),
        targets=tr.Target(pf=1e-3),
    )
    pairs = itertools.product(range(5), repeat=2)
    sound = [list(k) for k in pairs if stats.norm.sf(strengths[list(k)]).sum() <= 1e-3]
    assert tr.optimize(problem).cost == min(prices[k].sum() for k in sound)


def test_a_total_is_no_row_to_choose(tmp_path):
    (tmp_path / "rows.csv").write_text("name,area\nA,1.5\nB,2.5\nTotal,4\n")
    with pytest.raises(tr.InputError, match=r"row 4.*'Total' seems to be a statistic"):
        tr.Catalogue(tmp_path / "rows.csv")


def test_no_choice_is_enough():
    with pytest.raises(tr.ConvergenceError, match="add larger choices"):
        tr.optimize(beams({name: column[:3] for name, column in SECTIONS.items()}))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tr.Design(1, choices=[]), "choices is empty"),
        (lambda: tr.Design(0, choices={"area": []}), "catalogue is empty"),
        (
            lambda: tr.Design(1.2, choices=[1, 2]),
            "start 1.2 is not among the choices; the nearest is 1",
        ),
        (lambda: tr.Design("IPE 120", choices=SECTIONS), "not in the catalogue"),
        (lambda: tr.Design(1, (0, 2), choices=[1, 2]), "not both"),
        (lambda: tr.Catalogue({"a": [1, 2], "b": [1]}), "one length"),
        (lambda: tr.Catalogue({"n": ["x", "X"], "a": [1, 2]}), "twice"),
        (lambda: tr.Catalogue(SECTIONS, name="label"), "no column 'label'"),
        (lambda: tr.Catalogue([1, 2]), "dict of columns"),
        (lambda: tr.analyze(beams(SECTIONS), design={"beam": 0.5}), "whole number under 6"),
        (
            lambda: tr.analyze(
                tr.Problem(
                    design={"s": tr.Design(0, choices=SECTIONS)},
                    random={"u": U},
                    limit_state=lambda s, u: s.inertia - u,
                )
            ),
            "no one column 'inertia'",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(tr.InputError, match=words):
        call()

import csv
import pickle
import re
import shutil
import subprocess

import matplotlib
import numpy as np
import plain_models
import pytest
import torch
from known import U, beam, beam_probabilities
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torchrel as tr
from torchrel.report.account import call_of
from torchrel.report.evidence import Evidence
from torchrel.report.model_plots import draw_factors, mesh_of

NAME = "=<script>alert($1$)</script>"


@pytest.fixture(scope="module")
def best():
    return tr.optimize(beam())


def test_the_folder_and_its_page(best, tmp_path):
    page = tr.report.write(best, tmp_path, beam()).read_text()
    assert tr.load(tmp_path / "result.json").cost == best.cost and "Not drawn" not in page
    assert (
        page.index("Every target is met")
        < page.index("below the safety-factor design")
        < page.index("<h2>")
    )
    assert re.findall("<h2>(.*)</h2>", page) == [
        *("The problem", "The design", "The governing modes", "What drives the risk"),
        *("Convergence", "How it was checked", "To repeat it"),
    ]
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    with (tmp_path / "probabilities.csv").open(encoding="utf-8-sig") as file:
        assert float(next(csv.DictReader(file))["pf"]) == best.check.pf.item()
    with pytest.raises(tr.StorageError, match="already holds"):
        tr.report.write(best, tmp_path)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_page_in_a_browser(tmp_path):
    problem = tr.Problem(
        name=NAME,
        random={NAME: U},
        limit_state=lambda **x: {NAME: 2 - x[NAME], "b": 3 - x[NAME]},
        targets=[tr.Target(pf=1e-3)],
        units={NAME: NAME},
        descriptions={NAME: NAME, "problem": NAME},
    )
    page = tr.report.write(tr.analyze(problem), tmp_path, problem)
    probe = """<script>onload = () => { const pictures = [...document.images];
        document.title = [pictures.length, pictures.every(p => p.naturalWidth > 400),
        document.scripts.length, document.documentElement.scrollWidth <= innerWidth,
        document.querySelector('#verdict').className]; }</script>"""
    page.write_text(page.read_text() + probe)
    command = [
        "chromium",
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        page.as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>4,true,1,true,bad</title>" in shown and "A TARGET IS MISSED" in shown
    assert f"'{NAME}" in (tmp_path / "probabilities.csv").read_text()


def test_each_figure_is_one_call(best):
    matplotlib.use("agg")
    problem, report = beam(), tr.report
    assert isinstance(report.plot_risk(best), Axes)
    for draw in (
        lambda ax: report.plot_convergence(best, ax),
        lambda ax: report.plot_contours(problem, best, ax),
        lambda ax: report.plot_densities(problem, best, "tip", ax),
        lambda ax: report.plot_importance(problem, best, ax),
        lambda ax: report.plot_sufficiency(tr.sufficiency(problem, "form", beta=[2, 3]), ax),
        lambda ax: report.plot_fit(tr.fit([1, 2, 3, 5]), ax),
    ):
        ax = Figure().add_subplot()
        assert draw(ax) is ax and ax.has_data() and ax.get_xlabel()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ten-bar", {}),
        ("topology-beam", {"case": "component", "columns": 28, "rows": 10}),
        ("wingbox", {"stations": 20, "across": 4, "up": 2}),
    ],
)
def test_a_structure_is_drawn_and_exported(name, options, tmp_path):
    problem = tr.problems.get(name, **options)
    page = tr.report.write(tr.analyze(problem, "form"), tmp_path, problem).read_text()
    assert "<h2>The structure</h2>" in page and all(
        (tmp_path / f"structure.{end}").stat().st_size > 200 for end in ("png", "vtu", "csv")
    )


def test_a_report_never_runs_a_dear_model(tmp_path):
    problem = plain_models.problem(tmp_path)
    found = tr.analyze(problem)
    calls = (tmp_path / "calls").read_text()
    page = tr.report.write(found, tmp_path / "out", problem).read_text()
    assert "By the surrogate" in page and "Not drawn" not in page
    stored = tr.load(tmp_path / "out" / "result.json")
    assert "would cost more" in tr.report.write(stored, tmp_path / "again", problem).read_text()
    assert (tmp_path / "calls").read_text() == calls


def test_a_figure_that_cannot_be_made_says_why(best, tmp_path):
    ax, truss = Figure().add_subplot(), tr.problems.get("ten-bar")
    for call, words in (
        (lambda: tr.report.plot_risk(tr.optimize(beam(), "sora", check=False), ax), "check=True"),
        (lambda: tr.report.plot_structure(beam(), best, ax=ax), "no view="),
        (
            lambda: tr.report.plot_structure(beam().replace(view=lambda w: w), best, ax=ax),
            "structures.Mesh",
        ),
        (
            lambda: tr.report.plot_structure(truss, tr.analyze(truss, "form"), "colour", ax),
            "no field",
        ),
        (
            lambda: tr.report.plot_contours(
                beam(), tr.optimize(tr.problems.get("six-bar"), "sora", check=False), ax
            ),
            "two numbers",
        ),
        (lambda: tr.report.write(beam(), tmp_path), "result of analyze"),
    ):
        with pytest.raises(tr.InputError, match=words):
            call()


def test_the_contour_of_a_rare_target_lies_where_quadrature_puts_it():
    problem = beam(on="system", pf=1e-7)
    ax = tr.report.plot_contours(problem, tr.optimize(problem))
    (target,) = [lines for lines in ax.collections if list(lines.levels) == [-7]]
    for w, t in target.get_paths()[0].vertices[::3]:
        assert 0.5e-7 < beam_probabilities(w, t)[2] < 2e-7


def test_the_problem_is_stated_with_its_units_and_sources(tmp_path):
    strength = tr.fit(tr.Normal(mean=9, std=0.5).sample(30, seed=0)).best
    problem = tr.Problem(
        design={"a": tr.Design([1.0, 2.0], (1, 5))},
        random={"P": tr.Gumbel(characteristic=5, fractile=0.98, cov=0.2), "Q": U},
        dependence=tr.Nataf("P", "Q", correlation=0.3),
        response=lambda a, P, Q: {"bar": (P + Q)[:, None] / a},
        capacity={"bar": tr.Shared(strength)},
        units={"a": "mm", "P": "kN"},
        descriptions={"P": "from the code", "problem": "No buckling."},
    )
    found = tr.analyze(problem, tr.Importance(rel_error=0.05))
    page = tr.report.write(found, tmp_path, problem).read_text()
    words = ["kN", "from the code", "value 5 at the 98% fractile", "fitted to 30 values", "shared"]
    words += ["No buckling.", "correlation 0.3", "at its least", "partial safety factors"]
    assert [word for word in words if word not in page] == [] and "None" not in page.split(
        "base64"
    )[-1]
    with pytest.raises(tr.InputError, match=r"units names 'p'.*did you mean 'P'"):
        problem.replace(units={"p": "kN"})
    with pytest.raises(tr.InputError, match="must be a text"):
        problem.replace(descriptions={"P": 1})
    with pytest.raises(tr.InputError, match="no variable, input or mode"):
        tr.analyze(tr.Problem(random={"u": U}, limit_state=lambda u: 3 - u, units={"h": "m"}))


def test_the_call_that_a_report_gives_repeats_the_study():
    problem = beam()
    best = tr.optimize(problem, "sampling", seed=3, estimator=tr.Conditional(samples=4096))
    assert "None" not in call_of(best)
    assert eval(call_of(best), {"tr": tr, "problem": problem}).cost == best.cost


def test_a_truss_with_no_view_is_drawn_with_its_loads_and_its_risk(tmp_path):
    problem = tr.problems.get("tower").replace(view=None)
    found = tr.analyze(problem, design={"A": [0.1, 0.3, 5.6, 0.1, 3, 1.2, 0.36, 6.2]})
    mesh = mesh_of(problem, found)
    assert mesh.loads[0][0].tolist() == pytest.approx([1, -10, -10])
    risk = found.modes["stress"].pf + found.modes["buckling"].pf
    assert mesh.cell_data["risk"].tolist() == risk.tolist()
    assert "5 to 8" in tr.report.write(found, tmp_path, problem).read_text()


def test_the_sufficiency_figure_of_a_rare_failure_follows_the_closed_form():
    load, strength = tr.Normal(mean=10, std=1), tr.Normal(mean=20, std=1.3)
    problem = tr.Problem(random={"S": load}, response=lambda S: S, capacity=strength)
    ax = draw_factors(Evidence(problem, tr.analyze(problem)), Figure().add_subplot())
    beta, factor = ax.lines[0].get_data()
    assert beta == pytest.approx((20 - 10 * factor) / np.hypot(factor, 1.3), abs=0.03)
    assert beta.min() < 5.5 and beta.max() > 6.5


def test_the_governing_mode_comes_first_among_hundreds(tmp_path):
    limits = torch.full((500,), 6.0).index_fill(0, torch.tensor(437), 2.0)
    problem = tr.Problem(
        random={"u": U},
        limit_state=lambda u: limits - u[:, None],
        targets=tr.Target(pf=0.1, on="each"),
    )
    found = tr.analyze(problem, "mc", samples=4096)
    page = tr.report.write(found, tmp_path, problem).read_text()
    for text in (str(found), found._repr_html_(), repr(found.modes), page):
        assert re.search(r"g\[\d+\]", text)[0] == "g[437]"
    assert pickle.loads(pickle.dumps(found)).pf == found.pf


@pytest.mark.parametrize("curvature", [0.0, 0.12])
def test_the_report_says_where_form_is_a_rough_guide(curvature, tmp_path):
    problem = tr.Problem(
        random={"load": tr.Normal(mean=0, std=1), "lean": tr.Normal(mean=[0.0] * 4, std=1)},
        limit_state=lambda load, lean: 3 - load - curvature * lean.square().sum(-1),
    )
    page = tr.report.write(tr.analyze(problem), tmp_path, problem).read_text()
    assert ("a rough guide" in page) == bool(curvature)

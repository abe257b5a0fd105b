import csv
import re
import shutil
import subprocess

import matplotlib
import plain_models
import pytest
from known import U, beam, beam_probabilities
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torchrel as tr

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
        "Design",
        "Risk by mode",
        "Response and capacity",
        "Convergence",
        "Importance of the inputs",
        "To repeat the run",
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
    assert "<h2>Structure</h2>" in page and all(
        (tmp_path / f"structure.{end}").stat().st_size > 200 for end in ("png", "vtu", "csv")
    )


def test_a_report_never_runs_a_dear_model(tmp_path):
    problem = plain_models.problem(tmp_path)
    found = tr.analyze(problem)
    calls = (tmp_path / "calls").read_text()
    assert "would cost more runs" in tr.report.write(found, tmp_path / "out", problem).read_text()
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

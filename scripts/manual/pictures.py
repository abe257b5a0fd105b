"""Draws docs/concepts.png, and the README's tower with its report. It needs Chromium."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy import stats

import torchrel as tr
from torchrel.report.style import AFTER, BEFORE, TARGET

DOCS = Path("docs")


def concepts():
    figure = Figure((9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1.25, 1))
    x = np.linspace(100, 440, 400)
    response, capacity = stats.gumbel_r(190, 24).pdf(x), stats.norm(340, 26).pdf(x)
    for density, colour, name in ((response, AFTER, "response"), (capacity, TARGET, "capacity")):
        left.fill_between(x, density, color=colour, alpha=0.15, lw=0)
        left.plot(x, density, color=colour)
        left.text(x[density.argmax()], 1.04 * density.max(), name, color=colour, ha="center")
    arrow = {"arrowstyle": "->", "color": "black"}
    left.annotate(
        "failure is\npossible here", (278, 6e-4), (266, 8e-3), ha="center", arrowprops=arrow
    )
    left.set(xlabel="stress", ylabel="density", xticks=[], yticks=[], ylim=(0, 0.0175))

    along = np.linspace(-7, 7, 200)
    normal, tangent = np.array([0.8, 0.6]), np.array([-0.6, 0.8])
    limit = (3 + 0.09 * along[:, None] ** 2) * normal + along[:, None] * tangent
    right.fill(*np.r_[limit, [20 * normal]].T, color=TARGET, alpha=0.15, lw=0)
    right.plot(*limit.T, color=TARGET)
    right.plot(*(3 * normal + along[:, None] * tangent).T, "--", color="black", lw=1)
    right.plot(*np.random.default_rng(0).normal(size=(2, 300)), ".", color=BEFORE, ms=3)
    right.add_patch(Circle((0, 0), 3, fill=False, color=BEFORE, lw=0.8))
    right.annotate("", 3 * normal, (0, 0), arrowprops=arrow | {"color": AFTER, "lw": 2})
    right.plot(*3 * normal, "o", color=AFTER)
    right.text(0.9, 1.15, "β", color=AFTER, size=14)
    right.text(2.7, 1.8, "design point", color=AFTER)
    right.text(3.0, 3.4, "failure, g ≤ 0", color=TARGET)
    right.text(3.1, -2.9, "FORM's plane")
    right.set(xlim=(-3.3, 6.3), ylim=(-3.3, 4.3), aspect="equal", xticks=[], yticks=[])
    right.set(xlabel="standard normal space")
    left.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "concepts.png", dpi=110)


def tower():
    problem = tr.problems.get("tower")
    with tempfile.TemporaryDirectory() as folder:
        page = tr.report.write(tr.optimize(problem), folder, problem)
        shutil.copy(page.with_name("structure.png"), DOCS / "tower.png")
        picture = (DOCS / "report.png").resolve()
        options = ["--headless", "--no-sandbox", "--disable-background-networking"]
        options += ["--hide-scrollbars", "--window-size=900,800", f"--screenshot={picture}"]
        subprocess.run(["chromium", *options, page.as_uri()], check=True, capture_output=True)


if __name__ == "__main__":
    concepts()
    tower()

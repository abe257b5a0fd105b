"""Writes docs/gallery.md. Each example runs in a process of its own, for its peak memory."""

import re
import runpy
import subprocess
import sys
import time
from pathlib import Path

import torchrel as tr
from torchrel.report.model_plots import mesh_of
from torchrel.report.style import png

PAGE = Path("docs/gallery.md")
TITLES = {
    "stress": "Stress",
    "random_modulus": "A random modulus",
    "random_threshold": "Manufacturing error",
    "inverter": "A compliant mechanism",
    "frequency": "Natural frequency",
    "bridge": "Self-weight and symmetry",
    "neural": "A neural network",
    "cantilever_3d": "Three dimensions",
}
# The response with no scatter, for the layout that ignores it.
NOMINAL = {
    "random_modulus": lambda problem: lambda density: problem.response(density, 1.0),
    "random_threshold": lambda problem: lambda x, sharpness: problem.response(x, sharpness, 0.5),
}
OPENING = """# Gallery

Each layout is solved by `tr.optimize(problem())` with no settings, for β = 3, which is a Pf of
1.35e-3. The Pf is that of the check, on fresh samples. Grey is the share of the elements that end
between 0.1 and 0.9. The times include the check, on one thread of the
[benchmarks' machine](performance.md). [Topology optimization](topology.md) explains the parts, and
`scripts/gallery` writes this page.

To run one, use `scripts/run optimize examples/topology/inverter.py --out inverter`.
"""


def draw(problem, result, name):
    path = PAGE.parent / "gallery" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(png(lambda ax: tr.report.plot_structure(problem, result, ax=ax), (6.5, 4.0)))
    return f"gallery/{name}.png"


def ignoring_scatter(problem, name, volume):
    """The stiffest layout of that volume at the nominal inputs, analysed with the scatter."""
    stiffest = problem.replace(
        random={},
        response=problem.cost,
        capacity=volume,
        cost=NOMINAL[name](problem),
        targets=[],
    )
    design = tr.optimize(stiffest, "deterministic", check=False).design
    return tr.analyze(problem, design=design, rel_error=0.05)


def section(name):
    path = Path("examples/topology") / f"{name}.py"
    began = time.perf_counter()
    problem = runpy.run_path(str(path))["problem"]()
    best = tr.optimize(problem)
    seconds = time.perf_counter() - began
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    density = mesh_of(problem, best).cell_data["density"]
    grey = ((density > 0.1) & (density < 0.9)).mean()
    verdict = {True: "met", False: "missed", None: "undecided"}[best.check.met]
    summary, code = re.fullmatch(r'"""(.*?)"""\n\n(.*)', path.read_text(), re.DOTALL).groups()
    parts = [
        f"## {TITLES[name]}",
        summary,
        f"![The optimized layout]({draw(problem, best, name)})",
        "| Volume | Checked Pf | Grey | Iterations | Seconds | Memory |\n"
        "|---|---|---|---|---|---|\n"
        f"| {best.cost:.1%} | {best.check.pf:.2e} ± {best.check.stderr:.0e}, {verdict} "
        f"| {grey:.1%} | {len(best.history)} | {seconds:.0f} | {peak:.1f} GB |",
    ]
    if name in NOMINAL:
        other = ignoring_scatter(problem, name, best.cost)
        parts += [
            "The stiffest layout of equal volume, found with no scatter, has a Pf of "
            f"{other.pf:.2e} ± {other.stderr:.0e}:",
            f"![The layout that ignores the scatter]({draw(problem, other, f'{name}_ignored')})",
        ]
    return "\n\n".join([*parts, f"```python\n{code}```\n"])


def rewrite(name, text):
    old = re.split(r"\n(?=## )", PAGE.read_text())[1:] if PAGE.exists() else []
    sections = {part.partition("\n")[0][3:]: part for part in old} | {TITLES[name]: text}
    PAGE.write_text("\n".join([OPENING, *(sections[t] for t in TITLES.values() if t in sections)]))


if __name__ == "__main__":
    names = sys.argv[1:] or list(TITLES)
    if unknown := set(names) - set(TITLES):
        sys.exit(f"unknown example {unknown.pop()!r}; choose from: {', '.join(TITLES)}")
    if len(names) > 1:
        for name in names:
            subprocess.run([sys.executable, __file__, name], check=True)
    else:
        text = section(names[0])
        rewrite(names[0], text)
        print(text.partition("```")[0], flush=True)

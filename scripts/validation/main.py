"""The sections of scripts/validate. Each prints what it measured, and returns if that passes."""

import itertools
import runpy
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import calculix as ccx
import dear_models
import designs
import layouts
import numpy as np
import plain_models
import regions as many_regions
import torch
from hard import HARD
from known import BEAM, BEAM_PF, ten_bar_probabilities
from natural import structures
from torchrel.problems import get, wingbox

import torchrel as tr
from torchrel.analysis.api import METHODS
from torchrel.optimization.api import STRATEGIES


def spread(function, cases):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        return list(pool.map(function, *zip(*cases, strict=True)))


def from_start(name, factors, number):
    """Starts 0 and 1 are the lower and the upper bounds; the rest are log-uniform between them."""
    problem, random = (
        get(name) if name == "cantilever" else get(name, pf=0.03965),
        np.random.default_rng(number),
    )
    problem = problem if factors else problem.replace(safety_factor=None, knockdown=None)
    start = {
        k: v.low
        * (v.high / v.low) ** torch.tensor(random.random(v.low.shape) if number > 1 else number)
        for k, v in problem.design.items()
    }
    try:
        best = tr.optimize(
            problem,
            start={k: v.clamp(max=problem.design[k].high) for k, v in start.items()},
            check=tr.Auto(rel_error=0.01),
        )
    except tr.TorchrelError:
        return "raised"
    optimum = 9.43789 if name == "cantilever" else 1402.4
    return (
        "optimum"
        if best.success and abs(best.cost / optimum - 1) < 1.2e-3
        else f"other ({best.cost:.1f}, {best.success})"
    )


def starts():
    passed = True
    for name, factors in itertools.product(("cantilever", "ten-bar"), (True, False)):
        ends = spread(from_start, [(name, factors, number) for number in range(20)])
        print(
            f"{name}, {'with' if factors else 'without'} safety factors:",
            {end: ends.count(end) for end in set(ends)},
            flush=True,
        )
        passed &= ends.count("optimum") >= 18 and set(ends) <= {"optimum", "raised"}
    return passed


def one_seed(seed):
    truss, four = (tr.optimize(p, seed=seed) for p in (get("ten-bar"), get("nonlinear-2d")))
    ratio = (
        ten_bar_probabilities(truss.design["A"])[0]
        / ten_bar_probabilities(truss.baseline.design["A"])[0]
    )
    off = max(
        abs(value.item() - exact)
        for value, exact in zip(four.design.values(), (4.6176, 1.8243), strict=True)
    )
    return {
        "ten-bar weight": (truss.cost, 1404),
        "ten-bar sum off by": (abs(ratio - 1), 0.01),
        "ten-bar assessments": (truss.assessments, 6),
        "four-sigma design off by": (off, 0.002),
        "four-sigma evaluations": (four.evaluations + four.check.evaluations, 1e6),
        "checks that missed": (2 - truss.success - four.success, 0),
    }


def seeds():
    runs = spread(one_seed, [(seed,) for seed in range(10)])
    for name, (first, most) in runs[0].items():
        print(
            f"{name}: {first:.6g} at seed 0, at worst {max(run[name][0] for run in runs):.6g} of "
            f"ten; limit {most:g}"
        )
    return all(value <= most for run in runs for value, most in run.values())


COVERED = [
    *(
        ("beam", tr.MonteCarlo(samples=10**5, points=points))
        for points in ("random", "lhs", "sobol")
    ),
    *(
        ("beam", tr.Conditional(samples=2**14, points=points))
        for points in ("random", "lhs", "sobol")
    ),
    ("beam", tr.Separable(samples=2**14, capacity_samples=4000)),
    ("beam", tr.Importance()),
    ("beam", tr.Subset(rel_error=0.1)),
    ("beam", tr.Auto()),
    ("four regions", tr.Importance()),
    ("strongly concave", tr.Auto()),
    ("ten exponentials", tr.Subset(samples=500, rel_error=0.3)),
]


def covers(name, method, count):
    problem, exact = HARD.get(name) or (get("cantilever", tip_limit=2.145), BEAM_PF["system"])
    runs = [
        tr.analyze(problem, method, design=BEAM if name == "beam" else None, seed=seed)
        for seed in range(count)
    ]
    errors = [abs(run.pf.item() - exact) / run.stderr.item() for run in runs]
    return (
        np.mean([run.interval[0] <= exact <= run.interval[1] for run in runs]),
        max(errors),
        runs[0].evaluations,
        exact,
    )


def coverage():
    shares = [found[0] for found in spread(covers, [(*case, 200) for case in COVERED])]
    for (name, method), share in zip(COVERED, shares, strict=True):
        print(
            (
                f"{name}, {method.name} {getattr(method, 'points', '')}: {share:.1%} of 200 "
                "intervals cover"
            ),
            flush=True,
        )
    hard = spread(covers, [(name, "auto", 10) for name in HARD])
    for name, (share, worst, evaluations, exact) in zip(HARD, hard, strict=True):
        print(
            f"{name} ({exact:.1e}): at worst {worst:.1f} standard errors in ten seeds, "
            f"{share:.0%} cover, {evaluations:,} evaluations"
        )
    return min(shares) >= 0.9 and max(found[1] for found in hard) <= 4


# The design, its system Pf where that is known apart from torchrel, and the true and FORM optima.
SMALL = {
    "cantilever": ({"w": 2.27524, "t": 4.41372}, 2.7470e-3, 9.43789, 9.4356),
    "ten-bar": (
        {"A": [7.9, 0.1, 8.1, 3.9, 0.1, 0.1, 5.7983, 5.5154, 3.677, 0.14142]},
        0.02166,
        1402.4,
        None,
    ),
    "six-bar": ({"A": [27.73] * 2 + [20.46] * 4}, 9.995e-4, 160.25, 160.25),
    "short-column": ({"b": 8.6685, "h": 25}, None, 216.22, 216.71),
    "three-constraints": ({"m1": 3.60894, "m2": 3.65932}, None, 7.2755, 7.26826),
    "side-impact": ({"m": [0.5, 1.34853, 0.5, 1.32386, 0.88581, 1.2, 0.4]}, 0.175, 25.193, None),
    "nonlinear-2d": ({"d1": 4.61755, "d2": 1.82434}, 6.334e-5, -1.78587, None),
    "function-2d": (None, 3.034e-4, None, None),
    "rosenbrock": (None, None, None, None),
    "circle": (None, np.exp(-6.75), None, None),
    "algebraic": (None, 0.581, None, None),
}
SUBOPTIMAL = {"ecard": 0.015, "ecard-scale": 0.015, "ecard-characteristic": 0.015, "esd": 0.01}


def analysis_cell(name, method):
    design, exact, *_ = SMALL[name]
    slack = 3e-3 * (exact or 0)  # the known value's last digit
    if exact is None:
        crude = tr.analyze(
            get(name), "mc", design=design, samples=2**24 if design else 2**27, seed=9
        )
        exact, slack = crude.pf.item(), 3 * crude.stderr.item()
    found = tr.analyze(get(name), method, design=design)
    if method in ("form", "sorm"):  # which state that their error is not known
        return found.met is None, f"{found.pf.item() / exact - 1:+.0%}"
    off = found.pf.item() - exact
    text = f"{off / found.stderr.item():+.1f}σ"
    if abs(off) <= 4 * found.stderr.item() + slack:
        return True, text
    # An error from 16 replicates has heavy tails. Other seeds tell bad luck from a fault.
    runs = (tr.analyze(get(name), method, design=design, seed=seed) for seed in range(1, 201))
    share = np.mean([run.interval[0] <= exact <= run.interval[1] for run in runs])
    return share >= 0.9, f"{text} (at 200 other seeds {share:.1%} of the intervals cover)"


def optimizer_cell(name, method):
    *_, optimum, first_order = SMALL[name]
    best = tr.optimize(get(name), method, check=tr.Auto(rel_error=0.01))
    off = best.cost / optimum - 1
    text = f"{off:+.2%}" + "*" * (not best.success)
    if method == "deterministic":
        return best.converged, text
    if method in ("ria", "pma", "sora", "single-loop"):  # its check must tell if it is too light
        return abs(best.cost / (first_order or best.cost) - 1) < 1e-4 and (
            off * optimum > -3e-3 * abs(optimum) or not best.success
        ), text
    return abs(off) < SUBOPTIMAL.get(method, 1.2e-3), text


def cell(function, name, method):
    try:
        return function(name, method)
    except tr.TorchrelError as error:
        return "use method" in str(error), "refuses"


def matrix():
    passed = True
    for function, methods, names in (
        (analysis_cell, METHODS, list(SMALL)),
        (optimizer_cell, STRATEGIES, [n for n in SMALL if SMALL[n][2]]),
    ):
        cells = iter(
            spread(cell, [(function, name, method) for name in names for method in methods])
        )
        for name in names:
            line = {method: next(cells) for method in methods}
            print(
                f"{name}: "
                + ", ".join(
                    f"{m} {text}{'' if good else ' FAILS'}" for m, (good, text) in line.items()
                ),
                flush=True,
            )
            passed &= all(good for good, _ in line.values())
    print("* the check reports a missed target")
    return passed


KILLS = 12


def kills():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        whole = tr.optimize(plain_models.problem(folder / "whole"), checkpoint=folder / "unbroken")
        calls = folder / "calls"
        total = len((folder / "whole/calls").read_text().split())
        calls.touch()
        command = [
            sys.executable,
            "-m",
            "torchrel",
            "optimize",
            plain_models.__file__,
            "--set",
            f"folder={folder}",
            "--out",
            folder / "out",
            "--resume",
        ]
        random, killed = np.random.default_rng(0), 0
        for moment in np.sort(random.uniform(0, 0.9 * total, KILLS)):
            process = subprocess.Popen(
                command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            done = len(calls.read_text().split())
            while process.poll() is None and len(calls.read_text().split()) <= max(moment, done):
                time.sleep(random.uniform(0, 0.01))
            process.send_signal(signal.SIGKILL)
            killed += process.wait() == -signal.SIGKILL
        subprocess.run(command, check=True, capture_output=True)
        resumed, repeated = (
            tr.load(folder / "out/result.json"),
            len(calls.read_text().split()) - total,
        )
    same = (resumed.cost, resumed.check.pf, resumed.evaluations) == (
        whole.cost,
        whole.check.pf,
        whole.evaluations,
    )
    print(f"killed {killed} times: the same result {same}; {repeated} of {total} runs repeated")
    # A kill can lose the run under way, and the journal repeats one to recognize the model.
    return same and killed == KILLS and repeated <= 2 * killed


def calculix():
    with tempfile.TemporaryDirectory() as folder:
        box = wingbox.Wingbox()
        thickness = box.tapered(*torch.tensor([0.41, 0.308], dtype=torch.float64))
        ours = (
            box.shell.solve(modulus=wingbox.MODULUS, thickness=thickness, loads=box.loads)
            .displacement[box.tip, 2]
            .mean()
            .item()
        )
        theirs = ccx.tip_displacement(box, thickness, Path(folder))
        print(
            f"wingbox tip on {len(box.shell.nodes)} nodes: {ours:.3f} in; CalculiX {theirs:.3f}; "
            f"beam theory {ccx.beam_theory(0.41, 0.308):.3f}"
        )
        problem = runpy.run_path("examples/calculix_truss.py")["problem"]
        outside, own = (tr.optimize(problem(solver, folder)) for solver in ("calculix", "torchrel"))
    print(
        f"three-bar truss: {outside.cost:.4f} kg in "
        f"{outside.evaluations + outside.check.evaluations} CalculiX runs; {own.cost:.4f} kg "
        "with our elements"
    )
    return abs(ours / theirs - 1) < 0.03 and abs(outside.cost / own.cost - 1) < 0.003


def regions():
    return many_regions.judge(spread(many_regions.trial, many_regions.CASES))


def dear():
    return dear_models.analyses(spread) & dear_models.optima(spread)


def topology():
    return all(spread(layouts.case, [(None,), (300,), (150,), (60,)]))


def practice():
    return designs.judge(spread)


if __name__ == "__main__":
    sections = {
        f.__name__: f
        for f in (
            starts,
            seeds,
            coverage,
            regions,
            dear,
            structures,
            topology,
            practice,
            matrix,
            kills,
            calculix,
        )
    }
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"unknown section {unknown.pop()!r}; choose from: {', '.join(sections)}")
    failed = [name for name in sys.argv[1:] or sections if not sections[name]()]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)

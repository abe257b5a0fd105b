"""The sections of scripts/validate. Each prints what it measured, and returns if that passes."""

import itertools
import json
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
import cells
import dear_models
import designs
import gradients as generated
import layouts
import numpy as np
import optima as generated_optima
import plain_models
import regions as many_regions
import torch
from hard import HARD
from known import BEAM, BEAM_PF, ten_bar_probabilities
from natural import structures
from torchrel.problems import get, wingbox

import torchrel as tr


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
        outside, inside = (
            tr.optimize(problem(solver, folder)) for solver in ("calculix", "torchrel")
        )
    print(
        f"three-bar truss: {outside.cost:.4f} kg in "
        f"{outside.evaluations + outside.check.evaluations} CalculiX runs; {inside.cost:.4f} kg "
        "with our elements"
    )
    return abs(ours / theirs - 1) < 0.03 and abs(outside.cost / inside.cost - 1) < 0.003


def regions():
    return many_regions.judge(spread(many_regions.trial, many_regions.CASES))


def gradients():
    return generated.judge(spread(generated.trial, generated.CASES))


def optima():
    return generated_optima.judge(spread(generated_optima.trial, generated_optima.CASES))


def dear():
    return dear_models.analyses(spread) & dear_models.optima(spread)


def topology():
    return all(spread(layouts.case, [(None,), (300,), (150,), (60,)]))


def matrix():
    return cells.judge(spread)


def pretend():
    """Every method and built-in problem on the pretend GPU of the tests."""
    command = [sys.executable, "tests/on_pretend_gpu.py", "studies"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    cases = [json.loads(line) for line in done.stdout.splitlines()]
    faults = [f"{name}: {fault}" for name, fault, _ in cases if fault]
    print(
        f"{len(cases) - len(faults)} of {len(cases)} studies agree with the CPU", *faults, sep="\n"
    )
    return not faults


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
            gradients,
            optima,
            dear,
            structures,
            topology,
            practice,
            matrix,
            pretend,
            kills,
            calculix,
        )
    }
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"unknown section {unknown.pop()!r}; choose from: {', '.join(sections)}")
    failed = []
    for name in sys.argv[1:] or sections:
        began = time.perf_counter()
        passed = sections[name]()
        minutes = (time.perf_counter() - began) / 60
        print(f"{name} {'passes' if passed else 'FAILS'}, in {minutes:.1f} minutes\n", flush=True)
        failed += [] if passed else [name]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)

"""The suite of structures: the default against other methods, with its time and its memory."""

import signal
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from scipy import stats
from suite import STRUCTURES

import torchrel as tr

LARGE = ("tall_mast", "roof_grid", "office")  # of more than 100 members
PATIENCE = 40  # seconds for another method, after which its design so far is taken
ALLOWED = 0.005


def shortfall(analysis):
    """In β, of the target that is nearest to being missed."""
    return max(
        stats.norm.isf(v.target) - stats.norm.isf(max(v.pf, 1e-300)) for v in analysis.targets
    )


def assessed(problem, design):
    return tr.analyze(problem, design=design, seed=7, rel_error=0.02, max_evaluations=2**18)


def until_impatient(problem, **options):
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(PATIENCE)
    try:
        return tr.optimize(problem, check=False, **options)
    except (tr.ConvergenceError, tr.Interrupted) as stop:
        return stop.partial
    finally:
        signal.alarm(0)


def trial(name):
    problem = STRUCTURES[name]()
    began = time.perf_counter()
    best = tr.optimize(problem)
    seconds = time.perf_counter() - began
    memory = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024

    def scaled(design, change):
        variables = problem.design.items()
        return {k: (design[k] * (1 + change)).clamp(v.low, v.high) for k, v in variables}

    # Another method's design is brought to the target by scaling every size.
    larger = scaled(best.design, 0.03)
    gained = shortfall(best.check) - shortfall(assessed(problem, larger))
    price = (problem.cost(**larger).item() / best.cost - 1) / gained
    nearby = problem.replace(safety_factor=None)
    upper = {k: (v.start * v.high).sqrt() for k, v in problem.design.items()}
    rivals = {
        "sampling": (nearby, {"method": "sampling", "start": best.design}),
        "sora": (nearby, {"method": "sora", "start": best.design, "approximation": "independent"}),
    }
    if name not in LARGE:
        rivals["another start"] = (nearby, {"start": upper, "seed": 1})
    costs = {}
    for label, (stated, options) in rivals.items():
        design = until_impatient(stated, **options).design
        off = shortfall(assessed(problem, design))
        if 0.02 < abs(off) < 1:
            design = scaled(design, 0.03 * off / gained)
            off = shortfall(assessed(problem, design))
        if abs(off) < 0.05:
            costs[label] = problem.cost(**design).item() * (1 + price * off)

    excess = best.cost / min([best.cost, *costs.values()]) - 1
    in_time = seconds < (300 if name in LARGE else 60) and memory < 2000
    others = ", ".join(f"{label} {cost / best.cost - 1:+.2%}" for label, cost in costs.items())
    print(
        f"{name}: {best.cost:.6g}, met {best.check.met}, {best.assessments} assessments, "
        f"{seconds:.0f} s on one thread{'' if in_time else ' (SLOW)'}, {memory:.0f} MB; {others}",
        flush=True,
    )
    return bool(best.success and best.check.met and excess <= ALLOWED)


def structures():
    with ProcessPoolExecutor(2, get_context("spawn"), max_tasks_per_child=1) as pool:
        return all(list(pool.map(trial, STRUCTURES)))

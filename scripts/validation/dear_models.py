"""The default calls on models behind a black box: their errors, and the runs that they take."""

import time

import numpy as np
from dear import ANALYSES, OPTIMA, boxed

import torchrel as tr

ANALYSIS_SEEDS = 20
OPTIMUM_SEEDS = 5


def analysis(name, seed):
    problem, exact, _ = ANALYSES[name]
    began = time.perf_counter()
    found = tr.analyze(problem, seed=seed)
    low, high = found.interval.tolist()
    return {
        "ratio": found.pf.item() / exact,
        "covers": low <= exact <= high,
        "converged": found.converged,
        "runs": found.evaluations,
        "seconds": time.perf_counter() - began,
    }


def optimum(name, seed):
    cheap, _ = OPTIMA[name]
    began = time.perf_counter()
    best = tr.optimize(boxed(cheap), seed=seed)
    seconds = time.perf_counter() - began
    true = tr.analyze(cheap, design=best.design, rel_error=0.005, seed=100)
    return {
        "cost": best.cost / tr.optimize(cheap, check=False).cost,
        "risk": max(verdict.pf / verdict.target for verdict in true.targets),
        "success": best.success,
        "runs": best.evaluations + best.check.evaluations,
        "seconds": seconds,
    }


def _columns(rows):
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def _effort(found, most):
    return (
        f"median {np.median(found['runs']):.0f} runs of {most} allowed, at most "
        f"{found['runs'].max()}; {found['seconds'].sum() / found['runs'].sum():.2f} s a run"
    )


def analyses(spread):
    passed = True
    covers = []
    for name, (_, _, most) in ANALYSES.items():
        found = _columns(spread(analysis, [(name, seed) for seed in range(ANALYSIS_SEEDS)]))
        errors = np.abs(found["ratio"] - 1)
        print(
            f"{name}: {(errors <= 0.1).sum()} of {ANALYSIS_SEEDS} within 10%, at worst "
            f"{errors.max():.1%} off; {found['covers'].sum()} cover; {_effort(found, most)}",
            flush=True,
        )
        covers += list(found["covers"])
        passed &= (errors <= 0.1).mean() >= 0.9 and np.median(found["runs"]) <= most
        passed &= all(np.abs(np.log(found["ratio"][found["converged"]])) < np.log(1.5))
    print(f"in all, {np.mean(covers):.1%} of the intervals cover")
    return passed and np.mean(covers) >= 0.93


def optima(spread):
    passed = True
    for name, (_, most) in OPTIMA.items():
        found = _columns(spread(optimum, [(name, seed) for seed in range(OPTIMUM_SEEDS)]))
        errors = np.abs(found["cost"] - 1)
        print(
            f"{name}: cost at worst {errors.max():.2%} off, true Pf at most "
            f"{found['risk'].max():.3f} of its target; {found['success'].sum()} succeed; "
            f"{_effort(found, most)}",
            flush=True,
        )
        passed &= errors.max() <= 0.01 and found["risk"].max() <= 1.1
        passed &= found["success"].all() and np.median(found["runs"]) <= most
    return passed

"""Catalogues, expected costs and service lives, by the default calls."""

import time

import numpy as np
import practice
from by_numpy import tower_pf

import torchrel as tr

FAILURE_COST = 20_000  # lb, for the tower


def timed(call, *arguments, **settings):
    began = time.perf_counter()
    return call(*arguments, **settings), time.perf_counter() - began


def certain(name, published):
    best, seconds = timed(tr.optimize, getattr(practice, name)())
    print(f"{name}: {best.cost:.3f} against {published}, in {seconds:.0f} s", flush=True)
    return best.cost <= 1.003 * published


def enumerated(seed):
    problem, exact, optimum = practice.random_choices(seed)
    found = tr.optimize(problem).design["a"].numpy()
    return np.array_equal(found, optimum), exact(found) <= problem.targets.pf


def stepped_tower():
    steps = tr.Design([2.0] * 8, choices=np.arange(1, 101) / 10)
    best, seconds = timed(tr.optimize, tr.problems.get("tower").replace(design={"A": steps}))
    pf = tower_pf(best.design["A"].tolist())
    print(
        f"the tower in steps of 0.1: {best.cost:.1f} lb, {best.gap:.2%} over the relaxed optimum, "
        f"with Pf {pf:.3e} by NumPy, in {seconds:.0f} s",
        flush=True,
    )
    return best.success


def priced_tower(beta=None):
    """Its weight plus the expected cost of failure, by NumPy: at that β, or at its own optimum."""
    tower = tr.problems.get("tower", beta=beta or 3)
    priced = tower.replace(
        cost=lambda A, outcome: tower.cost(A) + FAILURE_COST * outcome.pf, targets=[]
    )
    best, seconds = timed(tr.optimize, tower if beta else priced)
    total = tower.cost(best.design["A"]).item() + FAILURE_COST * tower_pf(best.design["A"].tolist())
    print(
        f"the tower's expected cost at β = {best.check.beta:.2f}: {total:.1f}, in {seconds:.0f} s"
    )
    return total


def rackwitz():
    best, seconds = timed(tr.optimize, practice.rackwitz())
    true = practice.rackwitz_cost(best.design["p"].item())
    print(f"Rackwitz: {best.cost:.6f}, truly {true:.6f}, against 1.941943, in {seconds:.0f} s")
    return abs(best.cost / 1.941943 - 1) < 1e-3 and true < 1.001 * 1.941943


def over_time(barrier=None):
    problem = practice.first_passage(barrier) if barrier else practice.degrading()
    exact = practice.FIRST_PASSAGE.get(barrier, 1.583e-2)
    found, seconds = timed(tr.analyze, problem, rel_error=0.05)
    print(
        f"{f'first passage of {barrier}' if barrier else 'degrading resistance'}: {found.pf:.3e} "
        f"± {found.stderr / found.pf:.1%} against {exact}, by {found.method}, with its curves in "
        f"{seconds:.0f} s",
        flush=True,
    )
    return found.converged and abs(found.pf - exact) < 3 * np.hypot(
        found.stderr.item(), 0.02 * exact
    )


def judge(spread):
    cases = [(certain, "certain_ten_bar", 5490.738), (certain, "certain_tower", 484.854)]
    cases += [(stepped_tower,), (rackwitz,), (over_time,)]
    cases += [(over_time, barrier) for barrier in practice.FIRST_PASSAGE]
    passed = all(spread(_run, [(case,) for case in cases]))
    exact, sound = np.sum(spread(enumerated, [(seed,) for seed in range(1, 11)]), 0)
    print(f"of ten random problems, {exact} end on the enumerated optimum, and {sound} are sound")
    chosen, *swept = spread(priced_tower, [(None,), (3.0,), (3.2,), (3.4,), (2.8,)])
    return passed and exact >= 9 and sound == 10 and chosen <= min(swept)


def _run(case):
    function, *arguments = case
    return bool(function(*arguments))

"""Modes that hide a maximum or a minimum of many terms, each a region of failure."""

import itertools

import numpy as np
from hard import hidden_extreme

import torchrel as tr

KINDS = ("gumbel", "weibull", "normal")
SIZES = [(10, 1e-7), (24, 1e-5), (64, 1e-3), (200, 1e-3), (200, 1e-7)]
CASES = [(kind, *size) for kind, size in itertools.product(KINDS, SIZES)]
SEEDS = 20


def trial(kind, terms, pf):
    problem = hidden_extreme(kind, terms, pf)
    runs = [tr.analyze(problem, seed=seed) for seed in range(SEEDS)]
    errors = [abs(run.pf.item() - pf) / run.stderr.item() for run in runs if run.converged]
    covered = sum(bool(run.interval[0] <= pf <= run.interval[1]) for run in runs)
    cost = np.median([run.evaluations for run in runs])
    print(
        f"{terms} {kind} terms at {pf:g}: {len(errors)} of {SEEDS} converged, at worst "
        f"{max(errors, default=0):.1f} standard errors off; {covered} cover; "
        f"median {cost:,.0f} evaluations",
        flush=True,
    )
    return max(errors, default=0), covered / SEEDS, cost


def judge(results):
    errors, covered, costs = np.transpose(results)
    print(f"in all, {covered.mean():.1%} of the intervals cover")
    return errors.max() <= 4.5 and covered.mean() >= 0.9 and costs.max() < 500_000

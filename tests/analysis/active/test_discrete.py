"""Expensive models with a catalogue's rows, and with inputs or capacities that have atoms."""

import numpy as np
import pytest
import torch
from known import leaf
from scipy import stats

import torchrel as tr
from torchrel.analysis.active.learner import Learner
from torchrel.analysis.goals import Goals
from torchrel.engine.study import Study

AREAS = [3.0, 2.0, 3.4, 2.6, 2.3, 3.9]  # in no order, so that a row's number says nothing
ROWS = tr.Catalogue({"price": [9, 1, 7, 3, 8, 2], "A": AREAS, "k": [1, 1, 1, 1, 1, 0.8]})


def normal(mean, std):
    return tr.Normal(mean=mean, std=std)


MODELS = {
    "prepared box": {
        "prepare": lambda s: {"area": s.A * s.k, "price": s.price},
        "response": tr.BlackBox(lambda area, S: S / area),
    },
    "torch": {"response": lambda s, S: S / (s.A * s["k"]), "dear": True},
    "prepared torch": {
        "prepare": lambda s: {"area": s.A * s.k},
        "response": lambda area, S: S / area,
        "dear": True,
    },
    "prepared object": {
        "prepare": lambda s: {"bar": {"area": s.A * s.k}},
        "response": lambda bar, S: S / bar["area"],
        "dear": True,
    },
}


def bar(kind):
    return tr.Problem(
        design={"s": tr.Design(0, choices=ROWS)},
        random={"S": normal(1, 0.2)},
        capacity=normal(0.6, 0.03),
        **MODELS[kind],
    )


def bar_pf(row):
    area = AREAS[row] * ROWS.columns["k"][row].item()
    return stats.norm.sf((0.6 * area - 1) / np.hypot(0.2, 0.03 * area))


def is_near(found, exact):
    is_close = abs(found.pf.item() - exact) <= 4 * found.stderr.item() <= 0.25 * exact
    return is_close and found.method == "active" and found.converged


@pytest.mark.parametrize("kind", MODELS)
def test_a_row(kind):
    found = tr.analyze(bar(kind))
    assert is_near(found, bar_pf(0)) and found.evaluations < 40
    assert set(found.surrogate.inputs) in ({"area", "S"}, {"s.A", "s.k", "S"})


@pytest.mark.parametrize("kind", MODELS)
def test_runs_at_some_rows_inform_the_others(kind):
    study = Study(bar(kind))

    def nearby(_, steps):
        return study.at({"s": [0, 1, 2, 4][min(int(2 * steps.item() + 2), 3)]})

    with torch.no_grad():
        learner = Learner(study.at(), (0,), None, nearby)
        learner.begin(study.at(), nearby)
        learner.learn(study.at(), Goals(study.at()), 0.1)
        cheap = learner.belief.study(study).problem
        assert tr.analyze(cheap, design={"s": 3}).pf.item() == pytest.approx(bar_pf(3), rel=0.1)
        tr.analyze(cheap, design={"s": 5})
        odd = study.at({"s": 5})  # the only row with another k
        goals = Goals(odd).changed(limits=[], with_system=False, wanted={0: 1e-6})
        assert learner.learn(odd, goals, 0.1).width <= 0.1
        learnt = tr.analyze(learner.belief.study(study).problem, design={"s": 5})
        assert learnt.pf.item() == pytest.approx(bar_pf(5), rel=0.1)


def test_the_gradient_in_a_size_beside_a_row():
    problem = bar("prepared box").replace(
        design={"s": tr.Design(0, choices=ROWS), "n": tr.Design(1.0, (0.5, 2))},
        prepare=lambda s, n: {"area": n * s.A},
    )
    n = leaf(1.0)
    (slope,) = torch.autograd.grad(tr.analyze(problem, design={"n": n}).pf, n)
    ends = [stats.norm.sf((1.8 * k - 1) / np.hypot(0.2, 0.09 * k)) for k in (1.0001, 0.9999)]
    assert slope.item() == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=0.1)


def test_a_surrogate_takes_rows_as_a_dict():
    surrogate = tr.analyze(bar("torch")).surrogate
    assert surrogate(s={"A": 3.0, "k": 1.0}, S=1.5)["response"].item() == pytest.approx(0.5, 1e-3)
    with pytest.raises(tr.InputError, match="dict with the column 'A'"):
        surrogate(s=0, S=1.5)


def test_a_column_that_is_read_in_some_runs_only():
    problem = bar("torch").replace(response=lambda s, S: S / (s.A if S.max() < 1.2 else s.k))
    with pytest.raises(tr.ModelError, match="read it in every run"):
        tr.analyze(problem)


COUNTS = np.arange(40)
POISSON = stats.poisson.pmf(COUNTS, 2)
X = normal(0, 1)

# name -> (the random inputs, the response, the capacity, Pf)
ATOMS = {
    "a count": (
        {"n": tr.Poisson(mean=2), "x": X},
        lambda n, x: n**0.5 + x,
        4.5,
        POISSON @ stats.norm.sf(4.5 - COUNTS**0.5),
    ),
    "a count alone, with ties": ({"n": tr.Poisson(mean=2)}, lambda n: n * n, 49, POISSON[7:].sum()),
    "ties beside another input": (
        {"n": tr.Poisson(mean=2), "x": X},
        lambda n, x: n + 0 * x,
        7,
        POISSON[7:].sum(),
    ),
    "a rare event": (
        {"hit": tr.Binomial(n=1, probability=2e-4), "x": X},
        lambda hit, x: x + 4 * hit,
        4,
        1e-4 + (1 - 2e-4) * stats.norm.sf(4),
    ),
    "a rare event alone": (
        {"hit": tr.Binomial(n=1, probability=1e-3)},
        lambda hit: 1 + 3 * hit,
        normal(4, 0.5),
        5e-4 + stats.norm.sf(6),
    ),
    "categories": (
        {"k": tr.Categorical([1.0, 2.0, 3.0], [0.7, 0.25, 0.05]), "x": X},
        lambda k, x: [0.0, 1.0, -0.5][round(k) - 1] + x,
        3.8,
        np.dot([0.7, 0.25, 0.05], stats.norm.sf([3.8, 2.8, 4.3])),
    ),
    "a load that is mostly absent": (
        {"q": tr.Mixture([0.0, normal(2, 0.5)], [0.9, 0.1]), "x": X},
        lambda q, x: q + x,
        4.5,
        0.9 * stats.norm.sf(4.5) + 0.1 * stats.norm.sf(2.5 / 1.25**0.5),
    ),
    "a count as the capacity": (
        {"x": X},
        lambda x: 0.5 * x - 1.2,
        tr.Poisson(mean=2),
        POISSON @ stats.norm.sf((COUNTS + 1.2) / 0.5),
    ),
    "counts on both sides": (
        {"n": tr.Poisson(mean=2)},
        lambda n: n,
        tr.Categorical([6.0, 8.0], [0.2, 0.8]),
        0.2 * POISSON[6:].sum() + 0.8 * POISSON[8:].sum(),
    ),
}


@pytest.mark.parametrize("name", ATOMS)
def test_atoms(name):
    random, response, capacity, exact = ATOMS[name]
    found = tr.analyze(tr.Problem(random=random, response=tr.BlackBox(response), capacity=capacity))
    assert is_near(found, exact) and found.evaluations < 80


def test_a_rare_event_that_no_first_run_meets():
    random, response, capacity, exact = ATOMS["a rare event alone"]
    problem = tr.Problem(random=random, response=response, capacity=capacity, dear=True)
    assert is_near(tr.analyze(problem), exact)

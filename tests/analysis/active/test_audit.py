"""What the audit finds that the surrogate is sure is not there, and what it spends."""

import math

import numpy as np
import pytest
import torch
from dear import normals
from scipy import stats

import torchrel as tr
from torchrel.analysis.active.audit import Audit
from torchrel.analysis.active.learner import Learner
from torchrel.analysis.active.probes import band_probes
from torchrel.analysis.goals import Goals
from torchrel.engine.study import Study

Z = np.linspace(-8, 8, 8001)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()


def is_near(found, exact):
    is_close = abs(found.pf.item() - exact) <= 4 * found.stderr.item() <= 0.25 * exact
    return is_close and found.converged


def peak(v):
    return 6 / (1 + ((v + 2.8) / 0.08) ** 2)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_resonance_along_one_of_ten_inputs(seed):
    problem = normals(10, lambda x: 4 - x[:-1].sum() / 3 - peak(x[-1]))
    assert is_near(tr.analyze(problem, seed=seed), stats.norm.sf(4 - peak(Z)) @ WEIGHTS)


def test_an_island_is_climbed_from_its_faint_edge():
    def dip(x, y):
        return 6 * np.exp(-((x + 1.6) ** 2 + (y - 1.3) ** 2) / 0.25)

    grid = Z[::4]
    weights = WEIGHTS[::4] / WEIGHTS[::4].sum()
    exact = weights @ (3.5 - grid[:, None] - dip(grid[:, None], grid) <= 0) @ weights
    assert is_near(tr.analyze(normals(2, lambda x: 3.5 - x[0] - dip(*x))), exact)


def test_band_probes_leave_no_long_stretch_and_stay_safe():
    def is_safe(u):
        return u.sum(1) < 5

    u = torch.zeros(1, 8, dtype=torch.float64)
    probes = band_probes(u, 4.0, is_safe, 20)
    ends = torch.tensor([[-4.0], [0.0], [4.0]]).expand(3, 8)
    assert len(probes) <= 20 and is_safe(probes).all()
    assert torch.cat([probes, ends]).sort(0).values.diff(dim=0).max() <= 0.6
    assert not len(band_probes(probes, 4.0, is_safe, 20))


def test_the_audit_along_the_inputs_is_made_once_for_nearby_designs():
    problem = tr.Problem(
        design={"a": tr.Design(3.0, (1, 5))},
        random={"x": tr.Normal(mean=[0.0] * 4, std=1)},
        limit_state=tr.BlackBox(lambda a, x: a - x.sum() / 2),
    )
    study = Study(problem)

    def nearby(centre, steps):
        return study.at({"a": centre.design["a"] + 0.1 * steps[0]})

    learner = Learner(study.at(), (0,), None, nearby)
    learner.begin(study.at(), nearby)
    spent = []
    for a in (3.0, 2.95, 3.02):
        learner.learn(study.at({"a": a}), Goals(study.at()), 0.1)
        spent.append(learner.known.band_runs)
    assert 0 < spent[0] <= len(learner.known.runs) / 3 and spent[-1] <= spent[0] + 1


def test_a_model_that_is_undefined_where_several_inputs_are_far_out():
    def limit_state(x):
        if np.count_nonzero(x) == 3 and np.sort(np.abs(x))[-2] > 2.3:
            raise RuntimeError("diverged")
        return 3.5 - x[0]

    assert is_near(tr.analyze(normals(6, limit_state)), stats.norm.sf(3.5))


def test_a_crash_in_a_band_that_matters_is_raised():
    def limit_state(x):
        return 4 - x[0] + 0 * math.sqrt(abs(x[5] + 3.3) - 0.35)

    with pytest.raises(tr.ModelError, match="math domain"):
        tr.analyze(normals(6, limit_state))


def test_slight_noise_costs_few_runs():
    runs = []
    for seed in range(3):
        noise = np.random.default_rng(seed)
        problem = normals(3, lambda x, noise=noise: 3.2 - x.sum() / 3**0.5 + 0.02 * noise.normal())
        found = tr.analyze(problem, seed=seed)
        assert is_near(found, stats.norm.sf(3.2 / math.hypot(1, 0.02)))
        runs.append(found.evaluations)
    quiet = tr.analyze(normals(3, lambda x: 3.2 - x.sum() / 3**0.5))
    assert np.median(runs) < 1.5 * quiet.evaluations


def test_rounding_is_not_taken_for_noise_that_averages_out():
    found = tr.analyze(normals(2, lambda x: round(3 - x[0], 1)), max_evaluations=100)
    assert found.interval[0] < stats.norm.sf(2.95) < found.interval[1]


def test_loud_noise_is_in_the_interval():
    noise = np.random.default_rng(0)
    problem = normals(2, lambda x: 3 - x[0] + 0.4 * noise.normal())
    found = tr.analyze(problem, max_evaluations=100)
    assert not found.converged and found.interval[1] > stats.norm.sf(3 / math.hypot(1, 0.4))


def test_halving_finds_the_input_that_makes_a_run_odd():
    instance = Study(normals(10, lambda x: 8 - x.sum() / 3 - 1.0 * (x[6] > 2.4))).at()
    learner = Learner(instance, (0,), None, None)
    learner.begin(instance, None)
    goals = Goals(instance)
    audit = Audit(learner, instance, goals, learner.doubt(instance, goals))
    belief = learner.belief
    odd = torch.tensor([3, -3, 2.8, -2.8, 2.7, 0, 2.6, 0, 0, 0], dtype=torch.float64)
    height = 1 / belief.regressions[0].data.values.std().item()
    assert audit._telling_axes(belief, odd, height).nonzero()[:, 1].tolist() == [6]

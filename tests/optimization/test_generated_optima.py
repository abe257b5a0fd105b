"""A quick draw of generated design problems, and checks of the truth and the judge behind it."""

import math
from dataclasses import replace

import generated_optima as generated
import numpy as np
import pytest
from scipy import stats

import torchrel as tr


def first(**wanted):
    """The first case of a kind, without the cost of drawing the others."""
    for seed, number in enumerate(generated.ORDER):
        kind, (aim, has_times), model, _ = generated.KINDS[number]
        found = {"kind": kind, "aim": aim, "has_times": has_times, "model": model}
        if wanted.items() <= found.items():
            return generated.case(seed)
    raise LookupError(wanted)


def one_bar(options=None):
    """Normal against normal, so that β = (a - 1) / hypot(0.2, 0.1 a)."""
    return replace(
        first(kind="free", aim="system", has_times=False, model="cheap"),
        variables=(generated.Variable("a", 1.0, options),),
        weights=np.ones(1),
        powers=np.ones((1, 1)),
        effects=np.ones(1),
        load=generated.Law("Normal", 0.2),
        capacities=(generated.Law("Normal", 0.1),),
        target=stats.norm.sf(1 / math.hypot(0.2, 0.2)),
    )


def test_the_least_cost_is_that_of_a_closed_form():
    assert one_bar().least_cost == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("aim", ["yearly", "discounted", "each"])
def test_the_quadrature_agrees_with_plain_sampling_of_the_problem(aim):
    case = first(kind="free", aim=aim, has_times=True, model="cheap")
    design = {variable.name: 0.8 * variable.unit for variable in case.variables}
    problem = case.problem().replace(cost=None)
    found = tr.analyze(problem, tr.MonteCarlo(samples=2**16, points="random"), design=design)
    system = case.probabilities(np.full((len(design), 3), 0.8))[1]
    curves = {"cumulative": system, "rate": generated.yearly_rates(system)}
    for name, truth in curves.items():
        errors = getattr(found.life, name).pf.numpy() - truth
        assert (abs(errors) <= 4 * np.sqrt(truth / 2**16) + 2**-16).all()


def test_the_judge_tells_right_from_wrong():
    def outcome(case, size, success=True):
        return generated.judged(case, {"a": size}, success)[0]

    assert outcome(one_bar(), 2.005) == "best"
    assert outcome(one_bar(), 2.02) == "costlier"
    assert outcome(one_bar(), 1.99) == "off its limits"
    assert outcome(one_bar(), 1.99, success=False) == "no success"
    listed = one_bar(np.tile([[1.5], [2.001], [2.2], [2.5]], 3))
    assert outcome(listed, 2.001) == outcome(listed, 2.2) == "best"
    assert outcome(listed, 2.5) == "costlier"
    assert outcome(listed, 2.1) == "off its limits"


@pytest.mark.parametrize("seed", range(5, 11))
def test_the_default_finds_the_optimum(seed):
    record = generated.trial(seed)
    assert not record.is_bad, str(record)

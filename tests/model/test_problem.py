import math

import numpy as np
import pytest
import torch
from known import U, agrees, leaf
from scipy import stats

import torchrel as tr


def stated(**changes):
    base = {
        "design": {"d": tr.Design(1.0)},
        "random": {"X": U},
        "response": lambda X, d: X / d,
        "capacity": tr.Normal(mean=3, std=1),
    }
    return tr.Problem(**base | changes)


def test_inputs_of_every_kind_arrive_by_name():
    seen = {}

    def limit_state(**inputs):
        seen.update({name: tuple(value.shape) for name, value in inputs.items()})
        return {"vector": inputs["X"] + inputs["c"][:, None], "fixed": inputs["d"].sum()}

    problem = tr.Problem(
        design={"d": tr.Design([1, 2], bounds=(0, [5, 6]))},
        random={"X": lambda d: tr.Normal(mean=d, std=1), "c": 0.5},
        limit_state=limit_state,
    )
    found = tr.analyze(problem, "mc", samples=20_000)
    assert seen == {"d": (2,), "X": (20_000, 2), "c": (20_000,)}
    assert agrees(found.modes["vector"], stats.norm.sf([1.5, 2.5])) and found.modes["fixed"].pf == 0
    assert found.modes["vector[1]"].pf == found.modes["vector"].pf[1]
    with pytest.raises(KeyError, match="did you mean"):
        found.modes["vectr"]


def test_a_mode_fails_at_equality():
    assert tr.analyze(stated(response=lambda X: 0 * X + 3, capacity=3), "mc", samples=64).pf == 1


def test_with_no_random_input_the_answer_is_exact():
    found = tr.analyze(stated(random={}, response=lambda d: -5 * d))
    assert found.pf.item() == pytest.approx(stats.norm.sf(8), rel=1e-12) and found.stderr == 0


def test_prepare_runs_once_for_a_design_in_both_directions():
    calls = []

    def prepare(d):
        calls.append("forward")
        inverse = 1 / d
        inverse.register_hook(
            lambda grad: calls.append("backward") if grad is not None and grad != 0 else None
        )
        return {"inverse": inverse * 1}

    d = leaf(1.0)
    problem = stated(prepare=prepare, response=lambda X, inverse, d: X * inverse + 0 * d, chunk=256)
    tr.analyze(problem, "conditional", design={"d": d}, samples=2**14).pf.backward()
    assert calls == ["forward", "backward"]
    assert d.grad.item() == pytest.approx(-stats.norm.pdf(3 / 2**0.5) * 3 / 2**1.5, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"respons": 1}, "did you mean 'response'"),
        ({"limit_state": lambda X: X}, "limit_state= alone"),
        ({"response": lambda x: x}, "did you mean 'X'"),
        ({"response": 3}, "must be a function"),
        ({"response": lambda *a: a}, "by name"),
        ({"cost": lambda X: X}, "design alone"),
        ({"design": {"d": 1.0}}, "tr.Design"),
        ({"design": [1]}, "must be a dict"),
        ({"random": {"X": U, "d": U}}, "names two inputs"),
        ({"random": {"X": stats.norm()}}, "tr.SciPy"),
        ({"random": {"X": lambda d: "a"}}, "must be a marginal"),
        ({"system": "series"}, "must be an event"),
        ({"targets": [0.01]}, "list of Target"),
        ({"targets": [tr.Target(pf=0.1, on="stres")]}, "no mode 'stres'"),
        ({"continuation": {"a": [1], "b": [1, 2]}}, "one length"),
        (
            {"response": None, "capacity": None, "limit_state": lambda X: X, "knockdown": 0.9},
            "has neither",
        ),
        ({"response": lambda X: {"a": X, "b": X}, "capacity": {"a": U}}, "'b' has no capacity"),
        ({"response": lambda X: {"a": X}, "capacity": {"a": U, "c": U}}, "does not give"),
        ({"response": lambda X: {"sum": X}}, "cannot be called 'sum'"),
        ({"capacity": tr.Normal(mean=[1, 2], std=1)}, "has the shape"),
        ({"prepare": lambda d: d}, "must return a dict"),
        ({"prepare": lambda d: {"X": d}}, "already names"),
        ({"response": lambda X: X[None]}, r"returned the shape \(1, 3\)"),
        ({"response": lambda X: X[:, None] + X}, "returned the shape"),
        ({"response": lambda X: X * torch.ones(3)}, "mixes samples"),
        ({"response": lambda X: X.max()}, "mixes samples"),
        ({"response": lambda X: X - X.mean()}, "mixes samples"),
        ({"response": lambda X: X[:100]}, "returned the shape"),
        ({"response": lambda X: {"a" if len(X) < 9 else "b": X}}, "same modes"),
        ({"response": lambda X: X[:, None][:, :0]}, "no entries"),
        ({"response": lambda X: [X, X]}, "torch.stack"),
        ({"response": lambda X: {}}, "empty dict"),
        ({"response": lambda X: X > 0}, "true or false"),
        ({"response": lambda X: X if X > 0 else -X}, "tr.BlackBox"),
        ({"response": lambda X: math.exp(X)}, "tr.BlackBox"),
        ({"response": lambda X: X.nothing}, "raised AttributeError"),
    ],
)
def test_a_wrong_statement_gets_one_line_that_names_the_cause(changes, words):
    with pytest.raises(tr.TorchrelError, match=words) as caught:
        tr.analyze(stated(**changes))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tr.Design(5, bounds=(0, 1)), "within its bounds"),
        (lambda: tr.Design(1, bounds=(2, 1)), "at least the low"),
        (lambda: tr.Design(1, bounds=3), "a pair"),
        (lambda: tr.Design([1, 1], bounds=(0, [1, 2, 3])), "one for each entry"),
        (lambda: tr.Target(), "exactly one"),
        (lambda: tr.Target(pf=2), "between 0 and 1"),
        (lambda: tr.Target(pf=0.1, on=["a"]), "a mode or an event"),
        (lambda: tr.analyze(stated), "call it"),
        (lambda: tr.analyze(stated(), "from"), "did you mean 'form'"),
        (lambda: tr.analyze(stated(), tr.Ecard()), "not a method for this call"),
        (lambda: tr.analyze(stated(), "form", samples=100), "no setting 'samples'"),
        (lambda: tr.analyze(stated(), "mc", samples=100, rel_error=0.1), "not both"),
        (lambda: tr.analyze(stated(), "mc", points="halton"), "kind of points"),
        (lambda: tr.analyze(stated(), design={"e": 1}), "no design variable"),
        (lambda: tr.analyze(stated(), design=[1]), "must be a dict"),
        (lambda: tr.analyze(stated(), design={"d": [1, 2]}), "tr.sweep"),
        (lambda: tr.analyze(stated(), seed=-1), "seed"),
        (lambda: tr.analyze(stated(), dtype=torch.int32), "dtype"),
        (lambda: tr.analyze(stated(), device="mps"), "no float64"),
        (lambda: tr.analyze(stated(), device="gpu"), "unknown device"),
        (lambda: tr.analyze(stated(), device="cuda:99"), "not available"),
    ],
)
def test_a_wrong_call_is_named(call, words):
    with pytest.raises(tr.InputError, match=words):
        call()


@pytest.mark.parametrize(
    "method", ["auto", "mc", "conditional", "separable", "importance", "subset"]
)
def test_nan_is_never_counted_as_safe(method):
    with pytest.raises(tr.ModelError, match=r"NaN for \d+ of \d+ samples, such as X=-[12345]"):
        tr.analyze(stated(response=lambda X: (X + 1.5).sqrt()), method)


@pytest.mark.parametrize(
    ("response", "words"),
    [
        (lambda X, d: X / d / math.sqrt(d), "plain number"),
        (lambda X, d: X * torch.tensor([d, d]).sum(), "plain number"),
        (lambda X, d: X * np.sqrt(d), "NumPy"),
        (lambda X, d: torch.where(d < 2, X, 0.0), "comparison"),
        (lambda X, d: torch.where(X > 0, (X * d).sqrt(), 0.0), "NaN or infinite"),
    ],
)
def test_a_lost_gradient_raises(response, words):
    with pytest.raises(tr.GradientError, match=words):
        tr.analyze(stated(response=response), "conditional", design={"d": leaf(1.0)}).pf.backward()


def test_a_start_in_single_precision_may_lie_on_its_bound():
    variable = tr.Design(torch.tensor([0.01, 0.1]), bounds=(0.01, 0.1))
    assert variable.start.tolist() == [0.01, 0.1]

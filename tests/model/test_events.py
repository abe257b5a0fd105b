import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from known import U, agrees
from scipy import stats

import torchrel as tr
from torchrel.model import diagram
from torchrel.model.diagram import Diagram
from torchrel.model.modes import Modes

NAMES = "abcde"
MODES = Modes(dict.fromkeys(NAMES, ()))


def combine(parts):
    events, truths = zip(*parts, strict=True)

    def count(state):
        return sum(truth(state) for truth in truths)

    k = (len(parts) + 1) // 2
    return st.sampled_from(
        [
            (tr.Series(*events), lambda s: count(s) > 0),
            (tr.Parallel(*events), lambda s: count(s) == len(parts)),
            (tr.KofN(k, *events), lambda s: count(s) >= k),
            (tr.Not(*events), lambda s: count(s) == 0),
        ]
    )


LEAVES = st.sampled_from([(name, lambda s, i=i: s[i]) for i, name in enumerate(NAMES)])
TREES = st.recursive(
    LEAVES, lambda inner: st.lists(inner, min_size=1, max_size=4).flatmap(combine), max_leaves=10
)


@given(TREES, st.lists(st.integers(0, 4), min_size=5, max_size=5))
def test_any_event_with_any_sharing_matches_enumeration(tree, groups):
    event, truth = tree
    gate = tr.Series(event)._resolve(MODES)
    p = np.array([0.1, 0.5, 0.3, 0.8, 0.6])
    edges, expected = np.r_[0, np.sort(p), 1], 0.0
    used = sorted(set(groups))
    for cells in itertools.product(
        range(6), repeat=len(used)
    ):  # where each capacity's uniform falls
        state = [
            edges[cells[used.index(group)]] < p_mode
            for group, p_mode in zip(groups, p, strict=True)
        ]
        expected += truth(state) * np.diff(edges)[list(cells)].prod()
    assert Diagram(gate, groups).probability(torch.from_numpy(p)[:, None]).item() == pytest.approx(
        expected, abs=1e-12
    )
    for state in itertools.product([False, True], repeat=5):
        assert (
            gate.margin(torch.tensor([0.0 if s else 1.0 for s in state], dtype=torch.float64)) <= 0
        ) == truth(state)


def test_cut_sets_and_link_sets_describe_the_same_bridge():
    p = torch.full((5, 1), 0.1, dtype=torch.float64)
    cuts = tr.CutSets(["a", "b"], ["d", "e"], ["a", "c", "e"], {"b", "c", "d"})
    links = tr.LinkSets(["a", "d"], ["b", "e"], ["a", "c", "e"], ["b", "c", "d"])
    for event in (cuts, links):
        assert Diagram(event._resolve(MODES), range(5)).probability(p).item() == pytest.approx(
            0.02152
        )


def test_large_events_keep_tiny_probabilities():
    modes, p = Modes({"x": (3000,)}), torch.full((3000, 1), 1e-30, dtype=torch.float64)
    for event, expected in (
        (tr.Series(), 3e-27),
        (tr.KofN(3), stats.binom.sf(2, 3000, 1e-30)),
        (tr.Parallel(tr.Series(), "x[0]"), 1e-30),
    ):
        assert Diagram(event._resolve(modes), range(3000)).probability(p).item() == pytest.approx(
            expected, rel=1e-9
        )


@pytest.mark.parametrize(
    "method", ["mc", "conditional", "separable", "form", "importance", "subset"]
)
def test_a_shared_capacity_gives_the_right_system_probability(method):
    steel = tr.Shared(tr.Normal(mean=3, std=1))
    problem = tr.Problem(
        random={"u": U},
        response=lambda u: {"a": u, "b": u[:, None] - torch.tensor([0.5, 1.0])},
        capacity={"a": steel, "b": steel},
        system=tr.KofN(2),
    )
    found, exact = tr.analyze(problem, method), stats.norm.sf(3.5 / 2**0.5)
    assert (
        found.pf.item() == pytest.approx(exact, rel=1e-3)
        if method == "form"
        else agrees(found, exact)
    )


def test_bad_events_are_named(monkeypatch):
    monkeypatch.setattr(diagram, "_MOST_NODES", 3)
    for make, words in (
        (lambda: tr.KofN(6)._resolve(MODES), "can never fail"),
        (lambda: tr.KofN(0), "at least 1"),
        (lambda: tr.Series(["a", "b"]), "one an argument"),
        (lambda: tr.Series("z")._resolve(MODES), "no mode 'z'"),
        (lambda: tr.CutSets([]), "one list of modes"),
        (lambda: Diagram(tr.KofN(2)._resolve(MODES), range(5)).size, "nodes"),
    ):
        with pytest.raises(tr.InputError, match=words):
            make()


def test_deep_events_work_or_state_their_limit():
    problem = tr.Problem(random={"u": tr.Normal(mean=0, std=1)}, limit_state=lambda u: 1 - u)
    chain = nested = "g"
    for _ in range(3000):
        chain = tr.Series("g", chain)
    for level in range(200):
        nested = (tr.Series, tr.Parallel)[level % 2]("g", nested)
    for event in (chain, nested):
        stated = problem.replace(targets=[tr.Target(pf=0.2, on=event)], system=event)
        assert tr.analyze(stated).pf.item() == pytest.approx(0.158655, rel=0.01)
    with pytest.raises(tr.InputError, match="nested 200 deep at most"):
        tr.Not(nested)

"""The measure of a surrogate's error, on bands whose probabilities are known."""

import pytest
import torch
from dear import normals
from scipy import stats

from torchrel.analysis.active import doubt as module
from torchrel.analysis.active.doubt import doubt_of
from torchrel.analysis.active.probes import far_probes
from torchrel.analysis.active.runs import Columns
from torchrel.analysis.goals import Goals
from torchrel.engine.study import Study

SYSTEM = 2


class KnownBand:
    """It fails beyond x = 3. For x < 0 its band is -`spread` x wide on either side."""

    def __init__(self, instance, spread):
        self.columns = Columns(instance)
        self._spread = spread

    def responses(self, inputs, sides):
        x = inputs[:, 0]
        return x.clamp(min=0) - 3 + sides[..., None] * self._spread * (-x).clamp(min=0)


def doubt_with(spread):
    instance = Study(normals(2, lambda x: 3 - x[0])).at()
    return doubt_of(KnownBand(instance, spread), instance, Goals(instance), (0,), runs=3)


def test_a_narrow_band_is_fragile_if_heavy_tails_would_double_pf():
    wide, narrow = doubt_with(0.5), doubt_with(0.1)
    assert wide.width < 0.01 and wide.fragile and not narrow.fragile


def test_a_wide_sample_finds_the_doubt_that_the_chains_miss(monkeypatch):
    whole = module._Band.plausible_failures

    def one_side(*arguments):
        u, weights = whole(*arguments)
        return u[u[:, 0] > 0], weights[u[:, 0] > 0]

    monkeypatch.setattr(module._Band, "plausible_failures", one_side)
    doubt = doubt_with(1.0)
    assert doubt.high[SYSTEM] - doubt.pf[SYSTEM] == pytest.approx(stats.norm.sf(3), rel=0.3)


def test_an_audits_candidates_lie_at_the_limit_and_just_inside_it():
    doubt = doubt_with(0.0)
    inside = doubt.just_safe[0].u[:, 0]
    assert len(inside) and inside.min() > 2.7 and inside.max() < 3
    assert (doubt.near_limit[0].u[:, 0] - 3).abs().max() < 0.1


def test_far_probes_of_many_inputs_share_runs():
    def is_safe(u):
        return torch.ones(len(u), dtype=torch.bool)

    none = torch.zeros(0, 40, dtype=torch.float64)
    probes = far_probes(none, is_safe(none), 4.0, is_safe, torch.Generator().manual_seed(0))
    assert len(probes) < 40 and (probes.amax(0) > 4).all() and (probes.amin(0) < -4).all()

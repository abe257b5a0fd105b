import numpy as np
import pytest
import torch
from scipy import stats

from torchrel.probability import streams
from torchrel.probability.streams import POINTS, REPLICATES, STREAMS, SobolStream

CPU = torch.device("cpu")


@pytest.mark.parametrize("kind", POINTS)
def test_points_are_uniform_and_depend_on_the_key_alone(kind):
    points = STREAMS[kind](5, (3, 0), CPU).points(4096, 4096)
    assert points.shape == (4096, 5) and points.min() > 0 and points.max() < 1
    assert min(stats.kstest(column, "uniform").pvalue for column in points.T) > 1e-3
    assert torch.equal(points, STREAMS[kind](5, (3, 0), CPU).points(4096, 4096))
    assert not torch.equal(points, STREAMS[kind](5, (3, 1), CPU).points(4096, 4096))


@pytest.mark.parametrize("kind", ["lhs", "sobol"])
def test_each_replicate_is_stratified(kind):
    replicate = STREAMS[kind](7, (1,), CPU).points(0, 64 * REPLICATES)[3::REPLICATES]
    assert torch.equal(
        (replicate * 64).long().sort(0).values, torch.arange(64)[:, None].expand(-1, 7)
    )


def test_unscrambled_sobol_points_are_scipys(monkeypatch):
    class Zeros:
        def random_raw(self, shape):
            return np.zeros(shape, dtype=np.uint64)

    monkeypatch.setattr(streams, "_bits", lambda key: Zeros())
    ours = SobolStream(26, (0,), CPU).points(0, 256 * REPLICATES)[::REPLICATES].numpy()
    theirs = stats.qmc.Sobol(26, scramble=False).random_base2(8)
    np.testing.assert_allclose(
        ours[ours[:, 0].argsort()], theirs[theirs[:, 0].argsort()], atol=1e-15
    )


def test_sobol_chunks_join_up_and_use_52_bits():
    whole = SobolStream(3, (1,), CPU).points(0, 5000)
    stream = SobolStream(3, (1,), CPU)
    assert torch.equal(
        whole,
        torch.cat([stream.points(0, 1024), stream.points(1024, 1488), stream.points(2512, 2488)]),
    )
    assert ((whole * 2**40) % 1).std() > 0.25


def test_sobol_limits_are_named():
    with pytest.raises(ValueError, match="points='random'"):
        SobolStream(30_000, (0,), CPU)
    with pytest.raises(ValueError, match="points='random'"):
        SobolStream(1, (0,), CPU).points(2**34, 16)

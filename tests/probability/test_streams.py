import itertools

import numpy as np
import pytest
import torch
from scipy import stats

from torchrel.probability import streams
from torchrel.probability.special import normal_from_uniform
from torchrel.probability.streams import POINTS, REPLICATES, STREAMS, SobolStream, splitmix64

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


def test_splitmix64_gives_its_published_outputs():
    outputs = splitmix64(torch.tensor([[1234567], [0]]), 5).numpy().view(np.uint64).tolist()
    assert outputs[0][:3] == [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert outputs[0][3:] == [4593380528125082431, 16408922859458223821]
    assert outputs[1][:3] == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


def counter(dims, seed, start, count):
    return STREAMS["counter"](dims, (seed, 0), torch.device("cpu")).points(start, count)


def test_counter_points_depend_on_their_place_alone():
    far = 2**40
    whole = counter(3, 5, far, 96)
    assert torch.equal(torch.cat([counter(3, 5, far, 32), counter(3, 5, far + 32, 64)]), whole)
    assert torch.equal(counter(7, 5, far, 96)[:, :3], whole)


def test_counter_normals_have_their_moments_and_tails():
    z = normal_from_uniform(counter(4, 0, 0, 2**21)).flatten().numpy()
    for power, mean, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)):
        assert abs((z**power).mean() - mean) < 4 * (variance / len(z)) ** 0.5
    for level in (-4.2, -3, 3, 4.2):
        expected = len(z) * stats.norm.sf(abs(level))
        assert abs((z / level > 1).sum() - expected) < 4 * expected**0.5


def test_counter_normals_reach_past_eight_deviations(monkeypatch):
    monkeypatch.setattr(streams, "splitmix64", lambda *_: torch.tensor([[0, -1]]))
    assert normal_from_uniform(counter(1, 0, 0, 2)).flatten().tolist() == pytest.approx(
        [stats.norm.ppf(2.0**-53), stats.norm.isf(2.0**-53)]
    )


def test_dimensions_neighbouring_seeds_and_neighbouring_places_are_independent():
    count = 2**16
    columns = [counter(4, seed, 0, count + 16)[:count] for seed in range(4)]
    columns.append(counter(4, 0, 0, count + 16)[1 : count + 1])
    cells = (16 * torch.cat(columns, 1)).long().T.numpy()
    values = [
        stats.chisquare(np.bincount(16 * a + b, minlength=256)).pvalue
        for a, b in itertools.combinations(cells, 2)
    ]
    assert min(values) > 1e-3 / len(values) and stats.kstest(values, "uniform").pvalue > 1e-3

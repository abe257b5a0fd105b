"""Points in the open unit cube, drawn in chunks that depend on the seed and their place alone.

Point i belongs to replicate i mod `REPLICATES`. Replicates are independent, so their scatter is an
honest measure of error for stratified and quasi-random points too. Points come as [count, dims],
stored with the samples contiguous, which is the fast layout for elementwise models.
"""

from typing import ClassVar, Final

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import InputError

REPLICATES = 16
Key = tuple[int, ...]
"""The user's seed, followed by numbers that tell apart the uses made of it."""


class Use:
    """The number that follows the seed in a key.

    Stored results and checkpoints rest on these numbers, so none may change. Two uses share one
    only where no call makes both.
    """

    ESTIMATE: Final = 0
    """An analysis, and an optimization's assessments."""
    CHECK: Final = 1
    """Of an optimum."""
    CORRECTION: Final = 2
    """The samples that correct an optimization's planes."""
    CLOUD: Final = 2
    """The fixed samples of a layout."""
    INDICES: Final = 3
    """The points that integrate a system of planes."""
    BOOTSTRAP: Final = 3
    """Of a sufficiency factor's error."""
    TRIAL: Final = 4
    """Of a design that is tried: a combination of choices, or a way on when stuck."""
    MOMENTS: Final = 5
    """Of the responses, for `outcome`. The check's follow `CHECK`."""
    SOBOL_INDICES: Final = 6


class Part:
    """The number that follows an estimate's key, for a part of its work. None may change either."""

    PADDING: Final = 0
    """The dimensions of a stream that are beyond its Sobol points."""
    CHAINS: Final = 0
    """The steps of Markov chains, whose starts take the key itself."""
    CAPACITIES: Final = 1
    """Those that separable sampling draws apart from the inputs."""
    EXPLORING: Final = 1
    """The search for regions of failure, or the audit that follows one."""
    ADAPTATION: Final = 2
    """The rounds of cross-entropy."""
    RAYS: Final = 3
    """The search for the regions that subset simulation leaps to."""
    FALLBACK: Final = 5
    """The true runs that follow a surrogate that did not cope."""
    JUMPS: Final = 7
    """The search for jumps in a model."""


LEADING = 256
"""Dimensions, beyond which Sobol points cost more than they gain on a field's terms."""

_BITS = 52
_DIGITS = 30  # of torch's direction numbers, which is enough for 2³⁰ points in a replicate
_ONE = 0x3FF << _BITS  # the bits of 1.0
_ALMOST_ONE = 1 - 2.0**-53
_GAMMA = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio


def _bits(key: Key) -> np.random.SFC64:
    return np.random.SFC64(np.random.SeedSequence(key[0], spawn_key=key[1:]))


def numpy_generator(key: Key) -> np.random.Generator:
    return np.random.Generator(_bits(key))


def generator(key: Key, device: torch.device) -> torch.Generator:
    """A private torch generator for `key`."""
    return torch.Generator(device).manual_seed(int(_bits(key).random_raw()) >> 1)


class Stream:
    independent: ClassVar[bool] = False
    """Whether the points inside a replicate are independent too."""
    depends_on_rounds: ClassVar[bool] = True
    """Whether a point depends on where its chunk began."""

    def __init__(self, dims: int, key: Key, device: torch.device) -> None:
        self.dims = dims
        self.key = key
        self.device = device

    def points(self, start: int, count: int) -> Tensor:
        """`count` points from number `start` on, which is a multiple of `REPLICATES`."""
        raise NotImplementedError

    def source(self, start: int, count: int) -> Tensor:
        """The least that tells these points from others. A compiled graph begins with it."""
        return self.points(start, count)

    def from_source(self, source: Tensor, count: int) -> Tensor:
        return source


class CounterStream(Stream):
    """Pseudo-random points that are a pure function of the key and their place, on any device.

    Each dimension is a SplitMix64 generator (Steele, Lea and Flood 2014) with a seed of its own:
    output i is a hash of seed + (i + 1) γ. Its top 52 bits give a point, so a normal reaches 8.2σ.
    """

    independent = True
    depends_on_rounds = False

    def __init__(self, dims: int, key: Key, device: torch.device) -> None:
        super().__init__(dims, key, device)
        seeds = np.random.SeedSequence(key[0], spawn_key=key[1:]).generate_state(dims, np.uint64)
        self._seeds = torch.from_numpy(seeds.view(np.int64)).to(device)[:, None]

    def points(self, start: int, count: int) -> Tensor:
        return self.from_source(self.source(start, count), count)

    def source(self, start: int, count: int) -> Tensor:
        return self._seeds + _signed(start * _GAMMA)

    def from_source(self, source: Tensor, count: int) -> Tensor:
        top = _shifted(splitmix64(source, count), 64 - _BITS)
        return top.to(torch.float64).add_(0.5).mul_(2.0**-_BITS).T


def splitmix64(seeds: Tensor, count: int) -> Tensor:
    """The first outputs [n, count] of the generators with these seeds [n, 1], as signed numbers."""
    z = seeds + torch.arange(1, count + 1, device=seeds.device) * _signed(_GAMMA)
    z = z.bitwise_xor_(_shifted(z, 30)).mul_(_signed(0xBF58476D1CE4E5B9))
    z = z.bitwise_xor_(_shifted(z, 27)).mul_(_signed(0x94D049BB133111EB))
    return z.bitwise_xor_(_shifted(z, 31))


def _signed(number: int) -> int:
    """The int64 with the same last 64 bits, since torch has no unsigned arithmetic."""
    return (number + 2**63) % 2**64 - 2**63


def _shifted(z: Tensor, places: int) -> Tensor:
    """To the right, with zeros coming in."""
    return (z >> places).bitwise_and_(2 ** (64 - places) - 1)


class RandomStream(Stream):
    """Pseudo-random points."""

    independent = True

    def points(self, start: int, count: int) -> Tensor:
        key = (*self.key, start)
        shape = (self.dims, count)
        if self.device.type == "cpu":  # NumPy's generator is four times as fast as torch's
            points = torch.from_numpy(numpy_generator(key).random(shape))
        else:
            source = generator(key, self.device)
            points = torch.rand(shape, generator=source, dtype=torch.float64, device=self.device)
        return points.clamp_(2.0**-54, _ALMOST_ONE).T


class LatinStream(RandomStream):
    """Each replicate of each chunk is a Latin hypercube."""

    independent = False

    def points(self, start: int, count: int) -> Tensor:
        strata = -(-count // REPLICATES)
        draws = super().points(start, 2 * strata * REPLICATES).T
        order, jitter = draws.reshape(self.dims, 2, REPLICATES, strata).unbind(1)
        cells = ((order.argsort(-1) + jitter) / strata).clamp_(2.0**-54, _ALMOST_ONE)
        return cells.transpose(1, 2).reshape(self.dims, strata * REPLICATES)[:, :count].T


class SobolStream(Stream):
    """Sobol points with 52 bits, each replicate under its own linear scramble and digital shift.

    The scramble is Matoušek's (1998), as in SciPy. SciPy's engine is not used because it cannot
    jump to a chunk or run on a GPU, and takes milliseconds to build for each replicate. Point k is
    the XOR of the direction numbers at the set bits of k, so a chunk is one table XOR one offset.
    """

    depends_on_rounds = False

    def __init__(self, dims: int, key: Key, device: torch.device) -> None:
        super().__init__(dims, key, device)
        if dims > torch.quasirandom.SobolEngine.MAXDIM:
            raise InputError(f"Sobol points stop at 21201 inputs, not {dims}; use points='random'")
        with torch.device("cpu"):
            plain = torch.quasirandom.SobolEngine(max(dims, 1)).sobolstate.numpy()[:dims]
        # Rows are drawn in order, so more dimensions leave the earlier ones as they were.
        noise = (
            _bits(key).random_raw((dims, _DIGITS + 1, REPLICATES)) >> np.uint64(64 - _BITS)
        ).astype(np.int64)
        leading = (1 << np.arange(_BITS - 1, _BITS - 1 - _DIGITS, -1))[:, None]
        columns = leading | (
            noise[:, :_DIGITS] & (leading - 1)
        )  # of a unit lower triangular matrix
        self._directions = torch.from_numpy(_scrambled(plain, columns)).to(device)
        self._table = torch.from_numpy(noise[:, _DIGITS:] | _ONE).to(device)

    def points(self, start: int, count: int) -> Tensor:
        first = start // REPLICATES
        length = -(-count // REPLICATES)
        if first + length > 2**_DIGITS:
            raise InputError("Sobol points stop at 1.7e10 samples; use points='random'")
        # The chunk lies in one block of 2^level points.
        level = (first ^ (first + length - 1)).bit_length()
        while self._table.shape[1] < 2**level:
            direction = self._directions[:, self._table.shape[1].bit_length() - 1, None]
            self._table = torch.cat([self._table, self._table ^ direction], dim=1)
        offset = torch.zeros_like(self._table[:, :1])
        for bit in range(level, first.bit_length()):
            if first >> bit & 1:
                offset ^= self._directions[:, bit, None]
        inside = first % 2**level
        bits = self._table[:, inside : inside + length] ^ offset
        points = bits.view(torch.float64).sub_(_ALMOST_ONE)
        return points.reshape(self.dims, length * REPLICATES)[:, :count].T


def _scrambled(plain: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Matrix times direction numbers over GF(2): [dims, 30] and [dims, 30, R] to [dims, 30, R]."""
    directions = np.zeros_like(columns)
    digits = plain[:, :, None] >> np.arange(_DIGITS - 1, -1, -1) & 1
    for digit in range(_DIGITS):  # direction number k has no digit past its k-th
        directions[:, digit:] ^= digits[:, digit:, digit, None] * columns[:, None, digit]
    return directions


class PaddedStream(Stream):
    """Sobol points in the leading dimensions, and random ones in the many that matter little."""

    def __init__(self, dims: int, key: Key, device: torch.device) -> None:
        super().__init__(dims, key, device)
        self._leading = SobolStream(min(dims, LEADING), key, device)
        self._rest = RandomStream(dims - self._leading.dims, (*key, Part.PADDING), device)

    def points(self, start: int, count: int) -> Tensor:
        parts = [stream.points(start, count).T for stream in (self._leading, self._rest)]
        return torch.cat(parts).T


class RowStream(RandomStream):
    """The first dimension steps through the `key[0]` rows of a table; the others are random."""

    def points(self, start: int, count: int) -> Tensor:
        points = super().points(start, count)
        rows = torch.arange(start, start + count, dtype=torch.float64, device=self.device)
        points[:, 0] = (rows + 0.5) / self.key[0]
        return points


POINTS = ("random", "counter", "lhs", "sobol")
STREAMS: dict[str, type[Stream]] = {
    "random": RandomStream,
    "counter": CounterStream,
    "lhs": LatinStream,
    "sobol": SobolStream,
    "padded": PaddedStream,
    "rows": RowStream,
}

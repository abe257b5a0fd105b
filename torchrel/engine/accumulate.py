"""Sums over any number of samples, in chunks, with their gradients, in constant memory.

No chunk's graph outlives the chunk. The gradients that are sure to be wanted are summed on the way.
Any other gradient is found on demand, by drawing the same chunks again.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.engine.fusion import Fused
from torchrel.engine.study import Study
from torchrel.engine.upstream import UpstreamFinder, as_independent
from torchrel.errors import GradientError
from torchrel.model.counts import AllowanceSpentError
from torchrel.probability.streams import REPLICATES

_PARTS_OF_A_ROUND = 8  # at least, on a GPU, whose large chunks would leave other GPUs idle
_MANY_CHUNKS = 500  # in a round, from which it is worth asking whether compiling would repay
_LEAST_GPU_CHUNK = 2**16  # below which launching the kernels takes longer than running them

Chunk = tuple[int, int]
"""The number of its first sample, and how many it has."""


@dataclass(frozen=True)
class ChunkSums:
    sums: Tensor
    """[quantities, REPLICATES], differentiable."""
    extras: list[Tensor]
    """Further sums, with no gradient."""


class Kernel:
    """What to sum."""

    no_gradient: str | None = None
    """Why the sums have no valid gradient, if they have none."""

    def __call__(self, chunk: Chunk, replicate: int | None = None) -> ChunkSums:
        """The sums over a chunk. If a `replicate` is named, only its column need be right."""
        raise NotImplementedError

    @property
    def compile(self) -> bool | None:
        """Whether to compile its chunks, by way of the next two; None where that repays."""
        return False

    def source(self, chunk: Chunk) -> Tensor:
        """What tells this chunk from another of its size."""
        raise NotImplementedError

    def from_source(self, source: Tensor, count: int) -> tuple[ChunkSums, Tensor]:
        """The sums, and some numbers that every sample affects, by which to check a graph."""
        raise NotImplementedError


@dataclass(frozen=True)
class _Totals:
    sums: Tensor
    extras: list[Tensor]
    jacobian: list[Tensor]
    """For each upstream tensor, the gradients [quantities that are wanted, *its shape]."""

    def flat(self) -> list[Tensor]:
        return [self.sums, *self.extras, *self.jacobian]

    def like(self, flat: list[Tensor]) -> "_Totals":
        split = 1 + len(self.extras)
        return _Totals(flat[0], flat[1:split], flat[split:])

    def zero(self) -> "_Totals":
        return self.like([torch.zeros_like(part) for part in self.flat()])

    def __add__(self, other: "_Totals") -> "_Totals":
        return self.like([a + b for a, b in zip(self.flat(), other.flat(), strict=True)])


class Accumulator:
    """Adds up `kernel` over more and more samples, and the gradients of those `with_gradient`."""

    def __init__(
        self, study: Study, kernel: Kernel, chunk: int, with_gradient: Sequence[int]
    ) -> None:
        self.study = study
        self.kernel = kernel
        self.count = 0
        self._size = chunk
        self._with_gradient = list(with_gradient)
        self._totals: _Totals
        self._rounds: list[int] = [0]
        self._upstream: list[Tensor] = []
        self._is_any_unreached = False
        self._fused: Fused | None = None
        self._form: _Totals
        _keep_freed_memory()

    @property
    def sums(self) -> Tensor:
        return self._totals.sums

    @property
    def extras(self) -> list[Tensor]:
        return self._totals.extras

    def anew(self) -> "Accumulator":
        """The same samples summed again, for a kernel that has changed."""
        fresh = Accumulator(self.study, self.kernel, self._size, self._with_gradient)
        for count in self._rounds[1:]:
            fresh.extend(count)
        return fresh

    @property
    def is_fused(self) -> bool:
        return self._fused is not None and self._fused.is_running

    def chunks(self) -> Iterator[Chunk]:
        return (chunk for chunk, _ in self._all_dealt())

    def _all_dealt(self) -> Iterator[tuple[Chunk, bool]]:
        for begin, end in itertools.pairwise(self._rounds):
            yield from self._dealt(begin, end)

    def _dealt(self, begin: int, end: int) -> Iterator[tuple[Chunk, bool]]:
        """A round's chunks, each with whether it is this rank's. Ranks do not change the chunks."""
        size = self._size
        if self.study.device.type != "cpu":
            share = 1 << max(((end - begin) // _PARTS_OF_A_ROUND).bit_length() - 1, 0)
            size = min(size, max(share, _LEAST_GPU_CHUNK))
        ranks = self.study.ranks
        for at in range(begin, end, size):
            yield (at, min(size, end - at)), at // size % ranks.size == ranks.rank

    def extend(self, count: int) -> None:
        """Go on to `count` samples in all. If that fails, the sums stay as they were."""
        ranks = self.study.ranks
        counts = self.study.counts
        before = counts.evaluations

        def work() -> _Totals | AllowanceSpentError:
            try:
                return self._own_share(count)
            except AllowanceSpentError as error:  # which every rank must then raise
                return error

        own = ranks.together(work)
        refusal = str(own) if isinstance(own, AllowanceSpentError) else ""
        reports = ranks.gather((counts.evaluations - before, refusal))
        counts.evaluations = before + sum(spent for spent, _ in reports)
        for _, refusal in reports:
            if refusal:
                raise AllowanceSpentError(refusal)
        assert isinstance(own, _Totals)
        added = own.like(ranks.add(own.flat(), self.study.device))
        self._totals = self._totals + added if self.count else added
        self.count = count
        self._rounds.append(count)

    def _own_share(self, count: int) -> _Totals:
        """This rank's part of the samples up to `count`."""
        total = None
        chunks = (count - self.count) / self._size / self.study.ranks.size
        for chunk, is_mine in self._dealt(self.count, count):
            if chunk[0] == 0:
                part = self._first(chunk, is_mine)
            elif is_mine:
                with torch.set_grad_enabled(self._sums_gradients):
                    part = self._later(chunk, chunks)
            else:
                continue
            total = part if total is None else total + part
            self.study.progress("samples", sum(chunk), count)
        return self._totals.zero() if total is None else total

    def _later(self, chunk: Chunk, chunks: float) -> _Totals:
        """One of so many. Only whole ones are compiled, so one graph serves any sample count."""
        fuses = self.kernel.compile or (self.kernel.compile is None and chunks >= _MANY_CHUNKS)
        compiling = self.study.evaluator.compiling
        if not fuses or chunk[1] < self._size or compiling.failure:
            return self._with_jacobian(self.kernel(chunk))
        if self._fused is None:
            spend = functools.partial(self.study.counts.spend, self._size)
            self._fused = Fused(self._flat, spend, compiling, self.study.evaluator.is_single)
        calls = math.inf if self.kernel.compile else chunks
        *totals, _ = self._fused(self.kernel.source(chunk), calls=calls)
        return self._form.like(totals)

    def _flat(self, source: Tensor) -> list[Tensor]:
        sums, witness = self.kernel.from_source(source, self._size)
        return [*self._with_jacobian(sums).flat(), witness]

    @property
    def _sums_gradients(self) -> bool:
        return bool(self._upstream and self._with_gradient) and self.kernel.no_gradient is None

    def _first(self, chunk: Chunk, is_mine: bool) -> _Totals:
        """Every rank runs the first chunk, to learn the shapes and the upstream tensors."""
        before = self.study.counts.evaluations
        finder = UpstreamFinder() if torch.is_grad_enabled() else None
        with finder or contextlib.nullcontext():
            result = self.kernel(chunk)
        self._upstream = finder.found() if finder else []
        self._form = totals = self._with_jacobian(result)
        if is_mine:
            return totals
        self.study.counts.evaluations = before
        return totals.zero()

    def _with_jacobian(self, result: ChunkSums) -> _Totals:
        jacobian = []
        if self._sums_gradients:
            totals = result.sums.sum(1)
            gradients = [self._pull(totals[number], None) for number in self._with_gradient]
            jacobian = [torch.stack(column) for column in zip(*gradients, strict=True)]
        return _Totals(result.sums.detach(), result.extras, jacobian)

    def _pull(self, output: Tensor, cotangent: Tensor | None) -> list[Tensor]:
        grads: Sequence[Tensor | None] = [None] * len(self._upstream)
        if output.requires_grad:
            with as_independent(self._upstream):
                grads = torch.autograd.grad(
                    output, self._upstream, cotangent, retain_graph=True, allow_unused=True
                )
        self._is_any_unreached |= any(grad is None for grad in grads)
        pairs = zip(grads, self._upstream, strict=True)
        return [torch.zeros_like(tensor) if grad is None else grad for grad, tensor in pairs]

    def result(self) -> tuple[Tensor, Tensor]:
        """The totals [quantities] and the sums by replicate, which autograd can follow."""
        if not self._upstream:
            return self.sums.sum(1), self.sums
        totals, sums = _Streamed.apply(self, *self._upstream)
        return totals, sums

    def gradient(self, of_totals: Tensor | None, of_sums: Tensor | None) -> list[Tensor]:
        """In the upstream tensors, from the cotangents of the two parts of `result`."""
        if self.kernel.no_gradient is not None:
            raise GradientError(self.kernel.no_gradient)
        grads = None
        if of_sums is None and of_totals is not None:
            grads = self._from_jacobian(of_totals)
        if grads is None:
            cotangent = torch.zeros_like(self.sums) if of_sums is None else of_sums
            if of_totals is not None:
                cotangent = cotangent + of_totals[:, None]
            grads = self._redraw(cotangent)
        if self._is_any_unreached:
            raise GradientError(
                "the model uses a tensor that needs a gradient, but only through steps that have "
                "none, such as a comparison or .detach(); make its output vary smoothly with it"
            )
        if not all(grad.isfinite().all() for grad in grads):
            raise GradientError(
                "the model's gradient is NaN or infinite for some samples; look for a root or a "
                "logarithm at 0, also in the branch that torch.where does not take"
            )
        return grads

    def _from_jacobian(self, of_totals: Tensor) -> list[Tensor] | None:
        """None if a gradient is wanted that was not summed on the way."""
        wanted = of_totals.nonzero()[:, 0].tolist()
        if not self._with_gradient or not set(wanted) <= set(self._with_gradient):
            return None
        places = [self._with_gradient.index(number) for number in wanted]
        weights = of_totals[wanted]
        return [
            torch.tensordot(weights.to(part), part[places], 1) for part in self._totals.jacobian
        ]

    def _redraw(self, cotangent: Tensor) -> list[Tensor]:
        columns = cotangent.any(0).nonzero()[:, 0].tolist()
        replicate = columns[0] if len(columns) == 1 else None

        def work() -> list[Tensor]:
            grads = [torch.zeros_like(tensor) for tensor in self._upstream]
            for chunk in (chunk for chunk, is_mine in self._all_dealt() if is_mine):
                with torch.enable_grad():
                    pulled = self._pull(self.kernel(chunk, replicate).sums, cotangent)
                grads = [a + b for a, b in zip(grads, pulled, strict=True)]
            return grads

        return self.study.ranks.add(self.study.ranks.together(work), self.study.device)


def _keep_freed_memory() -> None:
    """Take and free one large block, which is never touched and so costs no memory.

    glibc gives a large freed array back to the system, so each chunk would fault its pages in
    again. Freeing a block raises the size from which it does so to that block's, up to 32 MiB.
    `scripts/benchmark allocator` measures the gain. With another allocator it does nothing.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


class _Streamed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, accumulator: Accumulator, *upstream: Tensor) -> tuple[Tensor, Tensor]:
        ctx.accumulator = accumulator
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*upstream)
        return accumulator.sums.sum(1), accumulator.sums.clone()

    @staticmethod
    def backward(ctx: Any, of_totals: Tensor | None, of_sums: Tensor | None) -> Any:
        if torch.is_grad_enabled():
            raise GradientError("a sampled probability has no second derivative; drop create_graph")
        ctx.saved_tensors  # noqa: B018 - raises if an upstream tensor has been changed in place since
        return (None, *ctx.accumulator.gradient(of_totals, of_sums))


def by_replicate(values: Tensor) -> Tensor:
    """Sums [k, REPLICATES] of values [k, n], whose samples take the replicates in turn."""
    if short := -values.shape[1] % REPLICATES:
        values = torch.nn.functional.pad(values, (0, short))
    return values.reshape(len(values), -1, REPLICATES).sum(1)

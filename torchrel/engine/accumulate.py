"""Sums over any number of samples, in chunks, with their gradients, in constant memory.

No chunk's graph outlives the chunk. The gradients of the rows that are sure to be wanted are
summed on the way. Any other gradient is found on demand, by drawing the same chunks again.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.engine.sources import SourceFinder, as_independent
from torchrel.engine.study import Study
from torchrel.errors import GradientError
from torchrel.probability.streams import REPLICATES

Chunk = tuple[int, int]
"""The number of its first sample, and how many it has."""


@dataclass(frozen=True)
class ChunkSums:
    sums: Tensor
    """[rows, REPLICATES], differentiable."""
    extras: list[Tensor]
    """Further sums, with no gradient."""


class Kernel:
    """What to sum."""

    no_gradient: str | None = None
    """Why the sums have no valid gradient, if they have none."""

    def __call__(self, chunk: Chunk, replicate: int | None = None) -> ChunkSums:
        """The sums over a chunk. If a `replicate` is named, only its column need be right."""
        raise NotImplementedError


class Accumulator:
    """Adds up `kernel` over more and more samples, and the gradients of its `eager` rows."""

    def __init__(self, study: Study, kernel: Kernel, chunk: int, eager: Sequence[int]) -> None:
        self.study, self.kernel, self._size, self._eager = study, kernel, chunk, list(eager)
        self.count = 0
        self.sums: Tensor
        self.extras: list[Tensor] = []
        self._rounds: list[int] = [0]
        self._sources: list[Tensor] = []
        self._jacobian: list[Tensor] = []  # [eager rows, *shape] for each source
        self._unreached = False
        # Once glibc has freed a block this large, it keeps each chunk's memory for the next, in
        # place of returning it and faulting it in again. That is a third of a cheap model's time.
        torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")

    def anew(self) -> "Accumulator":
        """The same samples summed again, for a kernel that has changed."""
        fresh = Accumulator(self.study, self.kernel, self._size, self._eager)
        for count in self._rounds[1:]:
            fresh.extend(count)
        return fresh

    def chunks(self) -> Iterator[Chunk]:
        for begin, end in zip(self._rounds, self._rounds[1:], strict=False):
            yield from self._between(begin, end)

    def _between(self, begin: int, end: int) -> Iterator[Chunk]:
        return ((at, min(self._size, end - at)) for at in range(begin, end, self._size))

    def _is_mine(self, chunk: Chunk) -> bool:
        return chunk[0] // self._size % self.study.ranks.size == self.study.ranks.rank

    def extend(self, count: int) -> None:
        """Go on to `count` samples in all."""
        study, totals = self.study, list[Tensor]()
        before = study.counts.evaluations

        def work() -> None:
            for chunk in self._between(self.count, count):
                if chunk[0] == 0:  # on every rank, to learn the shapes and the sources
                    parts = self._first(chunk)
                    if not self._is_mine(chunk):
                        parts, study.counts.evaluations = [0 * part for part in parts], before
                elif self._is_mine(chunk):
                    with torch.set_grad_enabled(self._has_gradient and bool(self._eager)):
                        parts = self._parts(self.kernel(chunk))
                else:
                    continue
                totals[:] = [a + b for a, b in zip(totals, parts, strict=True)] if totals else parts
                study.progress("samples", sum(chunk), count)

        study.ranks.together(work)
        held = [self.sums, *self.extras, *self._jacobian] if self.count else []
        added = study.ranks.add(totals or [torch.zeros_like(t) for t in held], study.device)
        study.counts.evaluations = before + sum(
            study.ranks.gather(study.counts.evaluations - before)
        )
        self.sums, *rest = [a + b for a, b in zip(held, added, strict=True)] if held else added
        self.extras, self._jacobian = rest[: len(self.extras)], rest[len(self.extras) :]
        self.count = count
        self._rounds.append(count)

    @property
    def _has_gradient(self) -> bool:
        return bool(self._sources) and self.kernel.no_gradient is None

    def _first(self, chunk: Chunk) -> list[Tensor]:
        finder = SourceFinder() if torch.is_grad_enabled() else None
        with finder or contextlib.nullcontext():
            result = self.kernel(chunk)
        self._sources = finder.sources() if finder else []
        self.extras = result.extras
        return self._parts(result)

    def _parts(self, result: ChunkSums) -> list[Tensor]:
        parts = [result.sums.detach(), *result.extras]
        if self._has_gradient and self._eager:
            totals = result.sums.sum(1)
            rows = [self._pull(totals[row], None) for row in self._eager]
            parts += [torch.stack(column) for column in zip(*rows, strict=True)]
        return parts

    def _pull(self, output: Tensor, cotangent: Tensor | None) -> list[Tensor]:
        grads: Sequence[Tensor | None] = [None] * len(self._sources)
        if output.requires_grad:
            with as_independent(self._sources):
                grads = torch.autograd.grad(
                    output, self._sources, cotangent, retain_graph=True, allow_unused=True
                )
        self._unreached |= any(grad is None for grad in grads)
        pairs = zip(grads, self._sources, strict=True)
        return [torch.zeros_like(source) if grad is None else grad for grad, source in pairs]

    def result(self) -> tuple[Tensor, Tensor]:
        """The totals [rows] and the sums by replicate, as tensors that autograd can follow."""
        if not self._sources:
            return self.sums.sum(1), self.sums
        totals, sums = _Streamed.apply(self, *self._sources)
        return totals, sums

    def gradient(self, of_totals: Tensor | None, of_sums: Tensor | None) -> list[Tensor]:
        if self.kernel.no_gradient is not None:
            raise GradientError(self.kernel.no_gradient)
        wanted = [] if of_totals is None else of_totals.nonzero()[:, 0].tolist()
        if (
            of_sums is None
            and of_totals is not None
            and self._eager
            and {*wanted} <= {*self._eager}
        ):
            used = [self._eager.index(row) for row in wanted]
            grads = [torch.tensordot(of_totals[wanted].to(j), j[used], 1) for j in self._jacobian]
        else:
            cotangent = torch.zeros_like(self.sums) if of_sums is None else of_sums
            grads = self._redraw(cotangent if of_totals is None else cotangent + of_totals[:, None])
        if self._unreached:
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

    def _redraw(self, cotangent: Tensor) -> list[Tensor]:
        columns = cotangent.any(0).nonzero()[:, 0].tolist()
        replicate = columns[0] if len(columns) == 1 else None
        grads = [torch.zeros_like(source) for source in self._sources]

        def work() -> None:
            for chunk in filter(self._is_mine, self.chunks()):
                with torch.enable_grad():
                    pulled = self._pull(self.kernel(chunk, replicate).sums, cotangent)
                grads[:] = [a + b for a, b in zip(grads, pulled, strict=True)]

        self.study.ranks.together(work)
        return self.study.ranks.add(grads, self.study.device)


class _Streamed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, accumulator: Accumulator, *sources: Tensor) -> tuple[Tensor, Tensor]:
        ctx.accumulator = accumulator
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*sources)
        return accumulator.sums.sum(1), accumulator.sums.clone()

    @staticmethod
    def backward(ctx: Any, of_totals: Tensor | None, of_sums: Tensor | None) -> Any:
        if torch.is_grad_enabled():
            raise GradientError("a sampled probability has no second derivative; drop create_graph")
        ctx.saved_tensors  # noqa: B018 - raises if a source has been changed in place since
        return (None, *ctx.accumulator.gradient(of_totals, of_sums))


def by_replicate(values: Tensor) -> Tensor:
    """Sums [rows, REPLICATES] of values [rows, n], whose samples take the replicates in turn."""
    if short := -values.shape[1] % REPLICATES:
        values = torch.nn.functional.pad(values, (0, short))
    return values.reshape(len(values), -1, REPLICATES).sum(1)

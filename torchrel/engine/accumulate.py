"""Sums over any number of samples, in chunks, with their gradients, in constant memory.

No chunk's graph outlives the chunk. The gradients that are sure to be wanted are summed on the way.
Any other gradient is found on demand, by drawing the same chunks again.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrel.engine.fusion import Fused
from torchrel.engine.study import Study
from torchrel.engine.transforms.guards import USE_DIFFERENCES, explaining_backward, is_batched
from torchrel.engine.upstream import UpstreamFinder, are_related, as_independent
from torchrel.errors import GradientError
from torchrel.model.counts import AllowanceSpentError
from torchrel.probability.streams import REPLICATES

_PARTS_OF_A_ROUND = 8  # at least, on a GPU, whose large chunks would leave other GPUs idle
_MANY_CHUNKS = 500  # in a round, from which it is worth asking whether compiling would repay
_LEAST_GPU_CHUNK = 2**16  # below which launching the kernels takes longer than running them

_NO_PATH = (
    "the model uses a tensor that needs a gradient, but only through steps that have none, such as "
    "a comparison or .detach(); make its output vary smoothly with it"
)
_NOT_IN_EVERY_CHUNK = (
    "the model uses a tensor that needs a gradient for some chunks of samples only; write its "
    "branch with torch.where, or pass distributed=False"
)
_CHANGED = (
    "the model now uses other tensors than it did in the analysis; take the gradient before you "
    "replace any, and let the model keep none from one call to the next"
)

T = TypeVar("T")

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
        """The later one may have met more upstream tensors."""
        shorter, longer = sorted((self.flat(), other.flat()), key=len)
        shared = [a + b for a, b in zip(shorter, longer, strict=False)]
        return self.like(shared + longer[len(shorter) :])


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
        self._finder: UpstreamFinder | None = None
        self._refusal: str | None = None
        """Why the gradient would be wrong, if some chunk has shown that it would."""
        self._found_first = 0
        self._fused: Fused | None = None
        self._form: _Totals

    @property
    def sums(self) -> Tensor:
        return self._totals.sums

    @property
    def extras(self) -> list[Tensor]:
        return self._totals.extras

    @property
    def _upstream(self) -> list[Tensor]:
        return [] if self._finder is None else self._finder.tensors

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

        part = ranks.together(work)
        refusal = str(part) if isinstance(part, AllowanceSpentError) else ""
        if ranks.size > 1 and len(self._upstream) > self._found_first:
            self._refusal = _NOT_IN_EVERY_CHUNK  # the ranks cannot match their tensors up
        reports = ranks.gather((counts.evaluations - before, refusal, self._refusal))
        counts.evaluations = before + sum(spent for spent, _, _ in reports)
        for _, refusal, of_gradient in reports:
            self._refusal = self._refusal or of_gradient
            if refusal:
                raise AllowanceSpentError(refusal)
        assert isinstance(part, _Totals)
        if self._refusal:
            part = _Totals(part.sums, part.extras, [])
        added = part.like(ranks.add(part.flat(), self.study.device))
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
            return self._watched(functools.partial(self.kernel, chunk), self._with_jacobian)
        if self._fused is None:
            spend = functools.partial(self.study.counts.spend, self._size)
            self._fused = Fused(self._flat, spend, compiling, self.study.evaluator.is_single)
        calls = math.inf if self.kernel.compile else chunks
        *totals, _ = self._fused(self.kernel.source(chunk), calls=calls)
        return self._form.like(totals)

    def _flat(self, source: Tensor) -> list[Tensor]:
        witnesses = []

        def run() -> ChunkSums:
            sums, witness = self.kernel.from_source(source, self._size)
            witnesses.append(witness)
            return sums

        self._form = self._watched(run, self._with_jacobian)
        return [*self._form.flat(), witnesses[-1]]

    @property
    def _wants_jacobian(self) -> bool:
        return bool(self._with_gradient) and self.kernel.no_gradient is None

    @property
    def _sums_gradients(self) -> bool:
        return self._wants_jacobian and bool(self._upstream)

    def _first(self, chunk: Chunk, is_mine: bool) -> _Totals:
        """Every rank runs the first chunk, to learn the shapes and the upstream tensors."""
        before = self.study.counts.evaluations
        self._finder = UpstreamFinder() if torch.is_grad_enabled() else None
        run = functools.partial(self.kernel, chunk)
        totals = self._watched(run, self._with_jacobian, is_first=True)
        self._found_first = len(self._upstream)
        if is_mine:
            return totals
        self.study.counts.evaluations = before
        return totals.zero()

    def _watched(
        self,
        run: Callable[[], ChunkSums],
        reduce: Callable[[ChunkSums, list[Tensor]], T],
        is_first: bool = False,
    ) -> T:
        """`reduce` of a chunk's sums and the upstream tensors that it uses. It must keep no graph.

        A chunk that shows the finder to have been wrong is run again, and counted once.
        """
        finder = self._finder
        if finder is None:
            return reduce(run(), [])
        before = self.study.counts.evaluations
        refusal = self._refusal
        with explaining_backward():
            with finder:
                result = run()
            reduced = reduce(result, finder.found(result.sums))
        del result
        is_confirmed = finder.confirmed(may_grow=is_first)
        lacks_graph = self._sums_gradients and not torch.is_grad_enabled()
        if is_confirmed and not lacks_graph:
            return reduced
        self.study.counts.evaluations = before
        self._refusal = refusal
        with torch.set_grad_enabled(torch.is_grad_enabled() or self._wants_jacobian):
            return self._watched(run, reduce)

    def _with_jacobian(self, result: ChunkSums, used: list[Tensor]) -> _Totals:
        jacobian = []
        if self._wants_jacobian and torch.is_grad_enabled() and (used or self._upstream):
            totals = result.sums.sum(1)
            gradients = [self._pull(totals[number], None, used) for number in self._with_gradient]
            jacobian = [torch.stack(column) for column in zip(*gradients, strict=True)]
        extras = [extra.detach() for extra in result.extras]
        return _Totals(result.sums.detach(), extras, jacobian)

    def _pull(self, output: Tensor, cotangent: Tensor | None, used: list[Tensor]) -> list[Tensor]:
        """The gradients in the known upstream tensors, and then in the others that are `used`."""
        grads: Sequence[Tensor | None] = [None] * len(used)
        if output.requires_grad and used:
            with as_independent(used):
                grads = torch.autograd.grad(
                    output, used, cotangent, retain_graph=True, allow_unused=True
                )
        found = {
            id(tensor): grad for tensor, grad in zip(used, grads, strict=True) if grad is not None
        }
        # A marginal may merely compare with an end of its range, and act through the range's width.
        reached = [tensor for tensor in used if id(tensor) in found]
        if not all(id(tensor) in found or are_related(tensor, reached) for tensor in used):
            self._refusal = _NO_PATH
        every = {id(tensor): tensor for tensor in (*self._upstream, *used)}
        return [found[k] if k in found else torch.zeros_like(tensor) for k, tensor in every.items()]

    def result(self) -> tuple[Tensor, Tensor]:
        """The totals [quantities] and the sums by replicate, which autograd can follow."""
        if not self._upstream:
            return self.sums.sum(1), self.sums
        totals, sums = _Streamed.apply(self, *self._upstream)
        return totals, sums

    def gradient(self, of_totals: Tensor | None, of_sums: Tensor | None) -> list[Tensor]:
        """In the upstream tensors, from the cotangents of the two parts of `result`."""
        if reason := self.kernel.no_gradient or self._refusal:
            raise GradientError(reason)
        grads = None
        if of_sums is None and of_totals is not None:
            grads = self._from_jacobian(of_totals)
        if grads is None:
            cotangent = torch.zeros_like(self.sums) if of_sums is None else of_sums
            if of_totals is not None:
                cotangent = cotangent + of_totals[:, None]
            grads = self._redraw(cotangent)
        if self._refusal:
            raise GradientError(self._refusal)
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

        def pulled(result: ChunkSums, used: list[Tensor]) -> list[Tensor]:
            return self._pull(result.sums, cotangent, used)

        def work() -> list[Tensor]:
            grads = [torch.zeros_like(tensor) for tensor in self._upstream]
            for chunk in (chunk for chunk, is_mine in self._all_dealt() if is_mine):
                with torch.enable_grad():
                    redrawn = self._watched(
                        functools.partial(self.kernel, chunk, replicate), pulled
                    )
                if len(redrawn) > len(grads):
                    self._refusal = _CHANGED  # for a later pass too, which would find no more
                    raise GradientError(_CHANGED)
                grads = [a + b for a, b in zip(grads, redrawn, strict=True)]
            return grads

        return self.study.ranks.add(self.study.ranks.together(work), self.study.device)


class _BatchingError(GradientError, RuntimeError):
    """A `RuntimeError` too, as torch's own is, for callers that then take the rows one by one."""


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
            raise GradientError(
                "a sampled probability has no second derivative; drop create_graph, and use "
                f"method 'form' or {USE_DIFFERENCES}"
            )
        if any(grad is not None and is_batched(grad) for grad in (of_totals, of_sums)):
            raise _BatchingError(
                "a sampled probability takes one backward pass at a time; drop vectorize=True or "
                "is_grads_batched=True, or use torch.func.jacrev"
            )
        ctx.saved_tensors  # noqa: B018 - raises if an upstream tensor has been changed in place since
        return (None, *ctx.accumulator.gradient(of_totals, of_sums))


def by_replicate(values: Tensor) -> Tensor:
    """Sums [k, REPLICATES] of values [k, n], whose samples take the replicates in turn."""
    if short := -values.shape[1] % REPLICATES:
        values = torch.nn.functional.pad(values, (0, short))
    return values.reshape(len(values), -1, REPLICATES).sum(1)

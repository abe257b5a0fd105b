"""What the sampling methods average, and how that average is differentiated.

With a capacity of known distribution, a sample contributes p = F_C(r) in place of an indicator
(Smarslok et al. 2006), and autograd differentiates it along the samples' paths. An indicator has no
such gradient. There, a distribution's parameters act through the score function, E[1 ∂ln f/∂θ]
(Lee et al. 2011), and everything else through a smoothed step, whose gradient estimates
-E[δ(g) ∂g/∂θ].
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.engine.accumulate import Chunk, ChunkSums, Kernel, by_replicate
from torchrel.engine.study import Instance
from torchrel.probability.mixture import Mixture
from torchrel.probability.special import normal_from_uniform
from torchrel.probability.streams import REPLICATES, STREAMS, Key

REMOTE = 0.01

_FEW_REGIONS = 8  # besides the two of a mode that fails either way
_FAINTEST = 150.0  # -ln of the least kernel weight that is kept: subnormal numbers are very slow


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A way to sample. Used again at another design, it gives common random numbers."""

    conditional: bool
    """Whether the capacities are integrated exactly, and not sampled."""
    points: str
    key: Key
    proposal: Mixture | None = None
    rounds: tuple[int, ...] = ()
    """The sample counts that were reached one after another."""
    remote: tuple[int, ...] = ()
    """Rows that a search found to be less probable than `REMOTE` times their targets."""
    meets_nan: bool = False
    """Whether the model is undefined at some of its samples, of negligible probability."""

    def replace(self, **changes: object) -> "Plan":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Draw:
    """Points [n, dims], of standard normal space if they have `weights`, else of the unit cube."""

    points: Tensor
    weights: Tensor | None = None

    @property
    def normal(self) -> Tensor:
        return normal_from_uniform(self.points) if self.weights is None else self.points


class Integrand(Kernel):
    """Every row of the goals, for each sample."""

    def __init__(self, instance: Instance, goals: Goals, plan: Plan) -> None:
        instance.warm()
        self.instance, self.goals, self.plan = instance, goals, plan
        self.dims = instance.inputs.dims if plan.conditional else instance.dims
        picks = plan.proposal is not None
        self.stream = STREAMS[plan.points](self.dims + picks, plan.key, instance.device)
        self.independent = self.stream.independent
        self.compiles = False
        self.tolerates_nan = False
        """Whether a sample at which the model gives NaN counts as a failure of everything."""
        self.notes: list[str] = []
        self._bandwidth: tuple[Tensor, Tensor] | None = None

    @property
    def chunk_size(self) -> int:
        """A power of two that keeps a chunk's arrays near the processor, or a GPU busy."""
        width = self.dims + len(self.goals) + len(self.plan.proposal or ())
        width += sum(d.size for d in self.goals.diagrams) if self.plan.conditional else 0
        values = 2**21 if self.instance.device.type == "cpu" else 2**26
        width = max(width, self.instance.modes.footprint.values // 2)
        wanted = self.instance.study.problem.chunk or min(max(values // width, 256), values // 16)
        return 1 << (int(wanted).bit_length() - 1)

    @property
    def largest_weight(self) -> float:
        """A bound on any sample's weight. A proposal's last component is the original density."""
        return 1.0 if self.plan.proposal is None else 1 / float(self.plan.proposal.shares[-1])

    @property
    def has_many_regions(self) -> bool:
        """Whether the modes hide many regions of failure, over which stratifying gains little."""
        return len(self.plan.proposal or ()) > _FEW_REGIONS + 2 * self.goals.sum_row

    def draw(self, chunk: Chunk) -> Draw:
        points, proposal = self.stream.points(*chunk), self.plan.proposal
        if proposal is None:
            return Draw(points)
        u = proposal.sample(points)
        return Draw(u, proposal.weights(u))

    def draws(self, count: int) -> Iterator[Draw]:
        """The first `count` points, a chunk at a time."""
        size = self.chunk_size
        draws = (self.draw((at, min(size, count - at))) for at in range(0, count, size))
        return map(self._defined, draws) if self.plan.meets_nan else draws

    def _defined(self, draw: Draw) -> Draw:
        """With a sound point in place of each at which the model is undefined, and no weight."""
        with torch.no_grad():
            response = self.instance.respond_far_out(self.inputs(draw), len(draw.points))
        undefined = response.isnan().any(0)
        weights = None if draw.weights is None else draw.weights * ~undefined
        return Draw(_replaced(draw.points, undefined), weights)

    def __call__(self, chunk: Chunk, replicate: int | None = None) -> ChunkSums:
        draw = self.draw(chunk)
        if replicate is None:
            # The whole chunks after the first have one shape, so they are compiled only once.
            compiled = self.compiles and chunk[0] > 0 and chunk[1] == self.chunk_size
            return self.summed(*self.values(draw, compiled), draw.weights)
        own = slice(replicate, None, REPLICATES)
        rows, _ = self.values(
            Draw(draw.points[own], None if draw.weights is None else draw.weights[own])
        )
        return ChunkSums(rows.sum(1, keepdim=True).expand(-1, REPLICATES), [])

    @functools.cached_property
    def _compiled_model(self) -> Callable[[Mapping[str, Tensor], int], Tensor]:
        """The model alone: compiled inverse CDFs are several times slower than torch's own."""
        return torch.compile(self.instance.run_model, dynamic=False)

    def _respond_compiled(self, x: Mapping[str, Tensor], count: int) -> Tensor:
        self.instance.study.counts.spend(count)
        try:
            return self._compiled_model(x, count)
        except Exception as error:
            reason = str(error).strip().partition("\n")[0][:120]
            self.notes.append(f"torch.compile failed, so the run went on without it: {reason}")
            self.compiles = False
            return self.instance.run_model(x, count)

    def summed(self, rows: Tensor, response: Tensor, weights: Tensor | None = None) -> ChunkSums:
        """With the sums of squares, and the weight of the samples at which the model gave NaN.

        Until the first NaN, a sum of the responses stands in for that weight, being cheaper.
        """
        if rows.dtype == torch.float64:
            squares = torch.linalg.vector_norm(rows.detach(), dim=1) ** 2
        else:  # whole numbers, which single precision holds exactly
            squares = (rows * rows).sum(1).double()
        if self.tolerates_nan:
            undefined = response.isnan().any(0).double()
            checksum = undefined.sum() if weights is None else undefined @ weights
        else:
            checksum = response.detach().sum()
        return ChunkSums(by_replicate(rows).double(), [squares, checksum])

    def values(self, draw: Draw, compiled: bool = False) -> tuple[Tensor, Tensor]:
        """The weighted rows [rows, n], and the responses [modes, n]."""
        rows, response = self._values(draw, compiled)
        if not self.tolerates_nan:
            return rows, response
        undefined = response.isnan().any(0)
        if rows.requires_grad and undefined.any():  # NaN would spread through the backward pass
            rows, _ = self._values(Draw(_replaced(draw.points, undefined), draw.weights), compiled)
        failed = self.goals.ceilings(rows)[:, None] * (1 if draw.weights is None else draw.weights)
        return torch.where(undefined, failed, rows), response

    def _values(self, draw: Draw, compiled: bool) -> tuple[Tensor, Tensor]:
        count, own = len(draw.points), self.instance.inputs.dims
        x = self.inputs(draw)
        respond = self.instance.respond if draw.weights is None else self.instance.respond_far_out
        respond = self._respond_compiled if compiled else respond
        if self.plan.conditional:
            response = respond(x, count)
            rows = self.conditional(response, draw.weights)
        else:
            score = None
            if torch.is_grad_enabled() and any(value.requires_grad for value in x.values()):
                x, score = self.instance.inputs.with_score(draw.normal[:, :own])
            response, capacities = respond(x, count), self.instance.capacities
            to_value = capacities.from_uniform if draw.weights is None else capacities.from_normal
            rows = self.indicators(
                to_value(capacities.by_mode(draw.points[:, own:])) - response, draw.weights
            )
            if score is not None:
                rows = rows + rows.detach() * (score - score.detach())
        return rows if draw.weights is None else rows * draw.weights, response

    def inputs(self, draw: Draw) -> dict[str, Tensor]:
        inputs = self.instance.inputs
        points = draw.points[:, : inputs.dims]
        return inputs.from_uniform(points) if draw.weights is None else inputs.from_normal(points)

    def conditional(self, response: Tensor, weights: Tensor | None) -> Tensor:
        capacities = self.instance.capacities
        p = capacities.cdf(response)
        q = capacities.sf(response) if self.goals.needs_survival else None
        if torch.is_grad_enabled() and not all(capacities.smooth):
            fixed = capacities.fixed_modes
            margins = capacities.nominal()[fixed, None] - response.index_select(0, fixed)
            if margins.requires_grad:
                slope = self._step(margins, lambda: self.goals.from_probabilities(p, q), weights)
                p = p.index_add(0, fixed, slope)
                q = None if q is None else q.index_add(0, fixed, slope, alpha=-1)
        return self.goals.from_probabilities(p, q)

    def indicators(self, margins: Tensor, weights: Tensor | None) -> Tensor:
        if not margins.requires_grad:
            return self.goals.from_margins(margins, torch.float32)
        rows = self.goals.from_margins(margins.detach())
        p = rows[: len(margins)] + self._step(margins, lambda: rows, weights)
        return self.goals.from_probabilities(p, drawn=True)

    def _step(self, margins: Tensor, rows: Callable[[], Tensor], weights: Tensor | None) -> Tensor:
        """Zeros, with the gradient of a smoothed indicator of margin ≤ 0.

        Two widths cancel the bias of order h². That kernel has negative tails, so a mode with no
        sample near its limit gets the plain one.
        """
        if self._bandwidth is None:
            with torch.no_grad():
                events = rows()[list(self.goals.floors)]
                self._bandwidth = _bandwidth(margins.detach(), events, weights)
        width, seen = (part[:, None] for part in self._bandwidth)
        zeros: Tensor = _Step.apply(margins, width, seen)
        return zeros

    def refuse_nan(self, chunks: list[Chunk]) -> None:
        """Raise if the model gives NaN in these chunks, with the count and one input."""
        undefined, example = 0, None
        with torch.no_grad():
            for chunk in chunks:
                draw = self.draw(chunk)
                x = self.inputs(draw)
                found = self.instance.respond(x, len(draw.points)).isnan().any(0).nonzero()
                undefined += len(found)
                example = example or ((x, int(found[0])) if len(found) else None)
        if example is not None:
            raise self.instance.refuse_nan(undefined, sum(chunks[-1]), *example)


class _Step(torch.autograd.Function):
    """Only the slope of the step is ever used, and that is far cheaper than the step."""

    @staticmethod
    def forward(ctx: Any, margins: Tensor, width: Tensor, seen: Tensor) -> Tensor:
        ctx.save_for_backward(margins, width, seen.to(margins))
        return margins.new_zeros(()).expand_as(margins)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        margins, width, seen = ctx.saved_tensors
        exponent = (margins / width).square_().mul_(-1 / 4).clamp_(min=-2 * _FAINTEST)
        wide = torch.threshold_(exponent.exp_(), math.exp(-_FAINTEST), 0.0)
        # The two normal densities are (1 + seen) wide² and seen wide/√2, over this scale.
        scale = -math.sqrt(2 * math.pi) * width
        slope = (wide * ((1 + seen) / scale)).sub_(seen / (math.sqrt(2) * scale)).mul_(wide)
        return slope.mul_(grad), None, None


def _replaced(points: Tensor, undefined: Tensor) -> Tensor:
    return torch.where(undefined[:, None], points[undefined.int().argmin()], points)


def _bandwidth(margins: Tensor, events: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """For each mode, a fraction of the distance over which the density of its margin changes, and
    whether enough samples lie beyond its limit to tell.

    That distance is the median depth of the samples on the rarer side of the limit, weighted as
    in the events that matter. The fraction falls as n^(-1/7), which keeps the bias under 1% from a
    few dozen failures on, and below the standard error as n grows.
    """
    weights = torch.ones_like(margins[0]) if weights is None else weights
    failed, mass = margins <= 0, events * weights
    side = failed != ((failed * weights).sum(1, keepdim=True) > weights.sum() / 2)
    shares = (mass / mass.sum(1, keepdim=True).clamp(min=1e-300)).sum(0)
    shares = side * (shares + 1e-9 * weights / weights.sum())
    # Samples beyond the deepest one on the rarer side play no part, and sorting them is dear.
    depth = margins.abs()
    count = depth.shape[1]
    if depth.is_cpu:  # counting them would wait for a GPU
        deepest = torch.where(side, depth, 0.0).amax(1, keepdim=True)
        count = max(int((depth <= deepest).sum(1).max()), min(21, count))
    depth, order = depth.topk(count, largest=False)
    cumulative = shares.gather(1, order).cumsum(1)
    middle = (cumulative < cumulative[:, -1:] / 2).sum(1, keepdim=True)
    seen = cumulative[:, -1] ** 2 / (shares**2).sum(1).clamp(min=1e-300)
    width = 0.9 * depth.gather(1, middle)[:, 0] * seen.clamp(min=1) ** (-1 / 7)
    # With no failure seen, the step must be narrow beside the tail of the samples nearest to it.
    # A wider one would reach their bulk, and give a safe mode a slope that swamps a rare one's.
    last = depth.shape[1] - 1
    nearest = torch.minimum(depth[:, min(2, last)] / 4, (depth[:, min(20, last)] - depth[:, 0]) / 8)
    return torch.where(seen > 2, width, nearest).clamp(1e-300, 1e300), seen > 2

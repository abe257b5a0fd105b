"""What the sampling methods average, and how that average is differentiated.

With a capacity of known distribution, a sample contributes p = F_C(r) in place of an indicator
(Smarslok et al. 2006), and autograd differentiates it along the samples' paths. An indicator has no
such gradient. There, a distribution's parameters act through the score function, E[1 ∂ln f/∂θ]
(Lee et al. 2011), and everything else through a smoothed step, whose gradient estimates
-E[δ(g) ∂g/∂θ].
"""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.smoothed_step import SmoothedStep
from torchrel.engine.accumulate import Chunk, ChunkSums, Kernel, by_replicate
from torchrel.engine.instance import Instance
from torchrel.probability.mixture import Mixture
from torchrel.probability.special import normal_from_uniform
from torchrel.probability.streams import LEADING, REPLICATES, STREAMS, Key

REMOTE = 0.01
"""A goal that a search finds below this share of its target needs no failures of its own."""

_FEW_REGIONS = 8  # besides the two of a mode that fails either way
_CPU_VALUES = 2**21  # in a chunk's arrays, which then stay near the processor
_GPU_VALUES = 2**26  # enough to keep a GPU busy
_SMALLEST_CHUNK = 256  # below which the cost of each call outweighs the arithmetic
_MOST_VALUES = 2**22  # unless a mesh makes the arithmetic that long, and memory short
_LEAST_WIDTH = 16  # values in a sample, since even a short formula has its temporaries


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
    """The goals that a search found to be less probable than `REMOTE` times their targets."""
    meets_nan: bool = False
    """Whether the model is undefined at some of its samples, of negligible probability."""
    compile: bool | None = False
    """Whether to run its chunks as one compiled graph; None where a run is long enough to repay."""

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
    """Each sample's contribution to the probability of each goal."""

    batch = 1
    """The samples come in multiples of this."""
    has_points = True
    """Whether `draw` gives weighted points of the inputs, on which any event can be counted."""

    def __init__(self, instance: Instance, goals: Goals, plan: Plan) -> None:
        instance.warm()
        self.instance = instance
        self.goals = goals
        has_long_field = any(field.terms > LEADING for field in instance.inputs.fields.values())
        if has_long_field and plan.points == "sobol":
            plan = plan.replace(points="padded")
        self.plan = plan
        self.dims = instance.inputs.dims if plan.conditional else instance.dims
        # One more coordinate picks a proposal's component.
        coordinates = self.dims if plan.proposal is None else self.dims + 1
        self.stream = STREAMS[plan.points](coordinates, plan.key, instance.device)
        self.independent = self.stream.independent
        self.tolerates_nan = False
        """Whether a sample at which the model gives NaN counts as a failure of everything."""
        self._smoothed_step: SmoothedStep | None = None

    @property
    def chunk_size(self) -> int:
        """A power of two."""
        wanted = self.instance.statement.chunk
        if wanted is None:
            width = self.dims + len(self.goals) + len(self.plan.proposal or ())
            if self.plan.conditional:
                width += sum(diagram.size for diagram in self.goals.diagrams)
            width = max(width, self.instance.modes.footprint.values // 2, _LEAST_WIDTH)
            values = _CPU_VALUES if self.instance.device.type == "cpu" else _GPU_VALUES
            wanted = max(values // width, min(_SMALLEST_CHUNK, _MOST_VALUES // width), REPLICATES)
        return 1 << (wanted.bit_length() - 1)

    @property
    def largest_weight(self) -> float:
        """A bound on any sample's weight. A proposal's last component is the original density."""
        return 1.0 if self.plan.proposal is None else 1 / float(self.plan.proposal.shares[-1])

    @property
    def has_many_regions(self) -> bool:
        """Whether the modes hide many regions of failure, over which stratifying gains little."""
        return len(self.plan.proposal or ()) > _FEW_REGIONS + 2 * len(self.goals.modes)

    def draw(self, chunk: Chunk) -> Draw:
        return self._draw_at(self.stream.points(*chunk))

    def _draw_at(self, points: Tensor) -> Draw:
        proposal = self.plan.proposal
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
        if replicate is not None:
            own = slice(replicate, None, REPLICATES)
            weights = None if draw.weights is None else draw.weights[own]
            values, _ = self.values(Draw(draw.points[own], weights))
            return ChunkSums(values.sum(1, keepdim=True).expand(-1, REPLICATES), [])
        return self.sums_of(draw)

    @property
    def compile(self) -> bool | None:
        is_plain = self.tolerates_nan or self.instance.evaluator.takes_differences
        return False if is_plain else self.plan.compile

    def source(self, chunk: Chunk) -> Tensor:
        return self.stream.source(*chunk)

    def from_source(self, source: Tensor, count: int) -> tuple[ChunkSums, Tensor]:
        draw = self._draw_at(self.stream.from_source(source, count))
        values, response = self._values(draw)
        witness = response.detach().sum(1)
        return self.summed(values, witness, draw.weights, is_blind=True), witness

    def sums_of(self, draw: Draw) -> ChunkSums:
        values, response = self._values(draw)
        if self.looks_for_nan(response):
            values = self._failed_where_undefined(values, response, draw)
        return self.summed(values, response, draw.weights)

    def looks_for_nan(self, response: Tensor) -> bool:
        """From the first NaN on. A GPU is not asked, since that would wait for it."""
        if not self.tolerates_nan and response.is_cpu:
            self.tolerates_nan = bool(response.detach().sum().isnan())
        return self.tolerates_nan

    def summed(
        self,
        values: Tensor,
        response: Tensor,
        weights: Tensor | None = None,
        is_blind: bool = False,
    ) -> ChunkSums:
        """With the sums of squares, and the weight of the samples at which the model gave NaN.

        On a GPU, or if it `is_blind` as a graph is, that weight is NaN if there is any such sample.
        They are then looked for.
        """
        if values.dtype == torch.float64:
            squares = torch.linalg.vector_norm(values.detach(), dim=1) ** 2
        else:  # whole numbers, which single precision holds exactly
            squares = (values * values).sum(1).double()
        if self.tolerates_nan:
            is_undefined = response.isnan().any(0).double()
            undefined = is_undefined.sum() if weights is None else is_undefined @ weights
        elif response.is_cpu and not is_blind:
            undefined = squares.new_zeros(())
        else:
            undefined = torch.where(response.detach().sum().isnan(), torch.nan, 0.0).double()
        return ChunkSums(by_replicate(values).double(), [squares, undefined])

    def values(self, draw: Draw) -> tuple[Tensor, Tensor]:
        """The weighted contributions [goals, n], and the responses [modes, n]."""
        values, response = self._values(draw)
        if self.tolerates_nan:
            values = self._failed_where_undefined(values, response, draw)
        return values, response

    def _failed_where_undefined(self, values: Tensor, response: Tensor, draw: Draw) -> Tensor:
        undefined = response.isnan().any(0)
        if values.requires_grad and undefined.any():  # NaN would spread through the backward pass
            values, _ = self._values(Draw(_replaced(draw.points, undefined), draw.weights))
        failed = self.goals.ceilings(values)[:, None]
        if draw.weights is not None:
            failed = failed * draw.weights
        return torch.where(undefined, failed, values)

    def _values(self, draw: Draw) -> tuple[Tensor, Tensor]:
        instance = self.instance
        inputs = instance.inputs.dims
        x = self.inputs(draw)
        score = None
        has_parameters = torch.is_grad_enabled() and any(v.requires_grad for v in x.values())
        needs_score = torch.is_grad_enabled() and instance.inputs.needs_score
        if needs_score or (has_parameters and not self.plan.conditional):
            x, score = instance.inputs.with_score(draw.normal[:, :inputs])

        if draw.weights is None:
            response = instance.respond(x, len(draw.points))
        else:
            response = instance.respond_far_out(x, len(draw.points))

        if self.plan.conditional:
            values = self._given_responses(response, draw.weights)
        else:
            capacities = instance.capacities
            to_value = capacities.from_uniform if draw.weights is None else capacities.from_normal
            capacity = to_value(capacities.by_mode(draw.points[:, inputs:]))
            values = self._indicators(capacity - response, draw.weights)
        if score is not None:
            values = values + values.detach() * (score - score.detach())
        if draw.weights is not None:
            values = values * draw.weights
        return values, response

    def inputs(self, draw: Draw) -> dict[str, Tensor]:
        inputs = self.instance.inputs
        points = draw.points[:, : inputs.dims]
        return inputs.from_uniform(points) if draw.weights is None else inputs.from_normal(points)

    def _given_responses(self, response: Tensor, weights: Tensor | None) -> Tensor:
        capacities = self.instance.capacities
        p = capacities.cdf(response)
        q = capacities.sf(response) if self.goals.needs_survival else None
        if torch.is_grad_enabled() and not capacities.are_all_smooth:
            fixed = capacities.fixed_modes
            margins = capacities.nominal()[fixed, None] - response.index_select(0, fixed)
            if margins.requires_grad:
                slope = self._step(margins, lambda: self.goals.from_probabilities(p, q), weights)
                p = p.index_add(0, fixed, slope)
                q = None if q is None else q.index_add(0, fixed, slope, alpha=-1)
        return self.goals.from_probabilities(p, q)

    def _indicators(self, margins: Tensor, weights: Tensor | None) -> Tensor:
        if not margins.requires_grad:
            return self.goals.from_margins(margins, torch.float32)
        failed = self.goals.from_margins(margins.detach())
        p = failed[: len(margins)] + self._step(margins, lambda: failed, weights)
        return self.goals.from_probabilities(p, drawn=True)

    def _step(
        self, margins: Tensor, values: Callable[[], Tensor], weights: Tensor | None
    ) -> Tensor:
        """The first chunk's `values` set the step's width for all."""
        if self._smoothed_step is None:
            with torch.no_grad():
                events = values()[list(self.goals.of_interest)]
                self._smoothed_step = SmoothedStep.fitted(margins.detach(), events, weights)
        return self._smoothed_step(margins)

    def refuse_nan(self, chunks: list[Chunk]) -> None:
        """Raise if the model gives NaN in these chunks, with the count and one input."""
        undefined = 0
        example = None
        with torch.no_grad():
            for chunk in chunks:
                draw = self.draw(chunk)
                x = self.inputs(draw)
                found = self.instance.respond(x, len(draw.points)).isnan().any(0).nonzero()
                undefined += len(found)
                if example is None and len(found):
                    example = (x, int(found[0]))
        if example is not None:
            raise self.instance.nan_error(undefined, sum(chunks[-1]), *example)


def _replaced(points: Tensor, undefined: Tensor) -> Tensor:
    return torch.where(undefined[:, None], points[undefined.int().argmin()], points)

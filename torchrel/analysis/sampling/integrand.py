"""What the sampling methods average, and how that average is differentiated.

With a capacity of known distribution, a sample contributes p = F_C(r) in place of an indicator
(Smarslok et al. 2006), and autograd differentiates it along the samples' paths. An indicator has no
such gradient, nor has a model that jumps. There, a distribution's parameters act through the score
function, E[1 ∂ln f/∂θ] (Lee et al. 2011). Everything else moves an indicator through a smoothed
step, whose gradient estimates -E[δ(g) ∂g/∂θ].
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.jumps import Roughness
from torchrel.analysis.sampling.smoothed_step import SmoothedStep
from torchrel.checks import irregular
from torchrel.devices import sent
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
_STALE = 16  # times the samples, for which a step would be little over half as wide
_MANY_FAILURES = 5000  # from which its bias at a kinked density could pass the standard error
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
    roughness: Roughness | None = None
    """Of the model, once that has been looked into for a gradient."""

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

    def beyond(self, dims: int) -> "Draw":
        """Without its first coordinates."""
        return Draw(self.points[:, dims:], self.weights)

    def repeated(self, times: int) -> "Draw":
        weights = None if self.weights is None else self.weights.repeat(times)
        return Draw(self.points.repeat(times, 1), weights)


class Integrand(Kernel):
    """Each sample's contribution to the probability of each goal."""

    batch = 1
    """The samples come in multiples of this."""
    has_points = True
    """Whether `draw` gives weighted points of the inputs, on which any event can be counted."""
    runs_a_sample = 1
    """About how many runs of the model a sample takes."""
    follows_jumps = True
    """Whether its gradient can be made right for a model that jumps."""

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
        self.planned = 0
        """The samples that are to be drawn, as far as that is known."""
        self._smoothed_step: SmoothedStep | None = None

    @property
    def roughness(self) -> Roughness:
        return self.plan.roughness or Roughness()

    def allow_for(self, roughness: Roughness) -> None:
        """In the gradients of the chunks to come."""
        self.plan = self.plan.replace(roughness=roughness)
        if roughness.narrow and self.plan.conditional:
            self._smoothed_step = None

    def narrows_step(self, failures: float) -> bool:
        """For the chunks to come, if a run has gone far past what the step was fitted for."""
        step = self._smoothed_step
        if step is None or self.planned < _STALE * step.planned or failures < _MANY_FAILURES:
            return False
        self._smoothed_step = None
        return True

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
            rows = slice(replicate, None, REPLICATES)
            weights = None if draw.weights is None else draw.weights[rows]
            values, _ = self.values(Draw(draw.points[rows], weights))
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
        x, score = self.scored_inputs(draw)
        if draw.weights is None:
            response = instance.respond(x, len(draw.points))
        else:
            response = instance.respond_far_out(x, len(draw.points))
        return self.contributions(response, draw.beyond(instance.inputs.dims), score), response

    def failures(self, count: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Its first samples as standard normal points, with what each adds to the probabilities."""
        for draw in self.draws(count):
            yield draw.normal, self.values(draw)[0][self.goals.sum :].sum(0)

    def inputs(self, draw: Draw) -> dict[str, Tensor]:
        inputs = self.instance.inputs
        points = draw.points[:, : inputs.dims]
        return inputs.from_uniform(points) if draw.weights is None else inputs.from_normal(points)

    def scored_inputs(self, draw: Draw) -> tuple[dict[str, Tensor], Tensor | None]:
        """With the log density that carries their gradient, where their own slopes would not."""
        inputs = self.instance.inputs
        is_smooth = self.plan.conditional and not self.roughness.jumps
        if torch.is_grad_enabled() and (inputs.needs_score if is_smooth else inputs.needs_gradient):
            return inputs.with_score(draw.normal[:, : inputs.dims])
        return self.inputs(draw), None

    def contributions(self, response: Tensor, of_capacities: Draw, score: Tensor | None) -> Tensor:
        """[goals, n], weighted, from the responses [modes, n] and the capacities' own points."""
        capacities = self.instance.capacities
        weights = of_capacities.weights
        if self.plan.conditional:
            values = self._given_responses(response, weights)
        elif torch.is_grad_enabled() and capacities.needs_score:
            capacity, of_capacity = capacities.with_score(capacities.by_mode(of_capacities.normal))
            score = of_capacity if score is None else score + of_capacity
            values = self._indicators(capacity - response, weights)
        else:
            to_value = capacities.from_uniform if weights is None else capacities.from_normal
            capacity = to_value(capacities.by_mode(of_capacities.points))
            values = self._indicators(capacity - response, weights)
        if score is not None:
            values = values + values.detach() * (score - score.detach())
        return values if weights is None else values * weights

    def _given_responses(self, response: Tensor, weights: Tensor | None) -> Tensor:
        """For a gradient, a narrow capacity is drawn: too few samples lie in its range."""
        capacities = self.instance.capacities
        narrow = self.roughness.narrow
        counted = [m for m, smooth in enumerate(capacities.smooth) if m in narrow or not smooth]
        p = capacities.cdf(response)
        q = capacities.sf(response) if self.goals.needs_survival else None
        if not (counted and torch.is_grad_enabled()):
            return self.goals.from_probabilities(p, q)
        rows = sent(torch.tensor(counted, device="cpu"), response.device)
        capacity = capacities.nominal()[:, None]
        if narrow:
            scores = sent(2**0.5 * irregular(response.shape[1]), response.device)  # of variance 1
            capacity = capacities.from_normal(scores.expand_as(response))
            p = p.index_copy(0, rows, p.detach()[rows])
            q = None if q is None else q.index_copy(0, rows, q.detach()[rows])
        values = self.goals.from_probabilities(p, q)
        margins = capacity.index_select(0, rows) - response.index_select(0, rows)
        return self._step(counted)(values, margins, weights) if margins.requires_grad else values

    def _indicators(self, margins: Tensor, weights: Tensor | None) -> Tensor:
        if not margins.requires_grad:
            return self.goals.from_margins(margins, torch.float32)
        values = self.goals.from_margins(margins.detach())
        return self._step(range(len(margins)))(values, margins, weights)

    def _step(self, counted: Sequence[int]) -> SmoothedStep:
        if self._smoothed_step is None:
            instance = self.instance
            self._smoothed_step = SmoothedStep(
                self.goals, counted, instance.capacities.groups, instance.tie, self.planned
            )
        return self._smoothed_step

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

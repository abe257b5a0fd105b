"""The probabilities from one fixed set of samples.

Each sample's indicator is smoothed, as if the capacity scattered a little more.
"""

import math

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.missing_terms import looked_into
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.engine.instance import Instance
from torchrel.optimization.models.model import QuickModel
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import highest_beta, indices, yearly_index
from torchrel.probability.discrete import is_stepped
from torchrel.probability.special import TINY, normal_cdf, normal_from_uniform, normal_score
from torchrel.probability.streams import REPLICATES, SobolStream, Use

_PLAIN_REACH = 0.7  # of a step on samples that surround the origin
_WEIGHTED_REACH = 0.15  # and on those of importance sampling, which are local
_ORDER = 100  # of the norm that rounds off the worst year; two that tie then differ by 1%
_MOST_INPUTS = 8  # beyond which too few samples come near the failures
_SAMPLES = (128, 512, 1024, 1024, 2048)  # for one input, two, and so on
_SMOOTHING = 0.25  # of a response's deviation
_WEIGHTED_SAMPLES = 2**12
_PLAIN_SAMPLES = 2**14
_SHARP_SAMPLES = 2**15
_NARROW = 64  # values in a sample, up to which that many take a few milliseconds
_FINE_SMOOTHING = 0.12
_FARTHEST = 35.0  # a normal score whose tail is still above 0
_LEFT_OUT = 0.01  # of the gradient, for the samples that have the least part in it
_MOST_VALUES = 2**22  # in the arrays of the samples whose gradient is taken
_FEWEST_FOLLOWED = 24


def suits_wide_cloud(run: Run) -> bool:
    first = run.first
    is_costly = first.is_slow or first.evaluator.is_expensive
    return not is_costly and 0 < first.inputs.dims <= _MOST_INPUTS


class _Cloud(QuickModel):
    """Points `u` of the inputs' standard normal space, with `weights` that sum to about 1."""

    _u: Tensor
    _weights: Tensor
    _smoothing: float
    _fixed_blur: Tensor | None = None
    _last: tuple[Instance, Tensor] | None = None

    def indices(self, instance: Instance) -> Tensor:
        goals = self.goals
        over_time = self._over_time(instance)
        beta = list(indices(goals, over_time[:, -1]))
        for row, limit in enumerate(goals.limits):
            if limit.yearly is not None and over_time.shape[1] > 1:
                rates = self._rates(instance).clamp(min=TINY)
                worst = torch.exp((_ORDER * rates.log()).logsumexp(0) / _ORDER)
                beta[row] = yearly_index(limit.years * worst)
        return torch.stack(beta)

    def curves(self, instance: Instance) -> Tensor | None:
        so_far = self._over_time(instance)[self.goals.system]
        return torch.cat([so_far, self._rates(instance)]) if len(so_far) > 1 else None

    def _rates(self, instance: Instance) -> Tensor:
        """What fails at once counts in the first year."""
        so_far = self._over_time(instance)[self.goals.system, 1:]
        return so_far.diff(prepend=so_far.new_zeros(1))

    def _over_time(self, instance: Instance) -> Tensor:
        """Every goal's probability by each year's end; or, if no aim asks for that, in the span."""
        if self._last is None or self._last[0] is not instance:
            instance.warm()
            responses = self._responses(instance, instance.inputs.from_normal(self._u))
            self._last = (instance, self._probabilities(instance, responses))
        return self._last[1]

    def _responses(self, instance: Instance, x: dict[str, Tensor]) -> Tensor:
        """[modes, ends, samples]"""
        raise NotImplementedError

    @torch.no_grad()
    def _blur(self, responses: Tensor) -> Tensor:
        if self._fixed_blur is not None:
            return self._fixed_blur
        weights = self._weights / self._weights.sum()
        offsets = responses - (responses @ weights)[:, None]
        return self._smoothing * (offsets**2 @ weights).sqrt()[:, None]

    def _probabilities(self, instance: Instance, responses: Tensor) -> Tensor:
        """A sample at which the model is undefined fails."""
        blur = self._blur(responses[:, -1].nan_to_num(0.0, 0.0, 0.0))
        ends = responses.shape[1]
        responses = responses.flatten(1)
        is_finite = responses.isfinite()
        sound = torch.where(is_finite, responses, 0.0)
        capacities = instance.capacities
        below, median, above = capacities.from_normal(
            sound.new_tensor([-1.0, 0.0, 1.0]).expand(len(sound), -1)
        ).split(1, 1)
        scatter = (above - below) / 2
        widened = torch.hypot(scatter, blur.maximum(1e-6 * median.abs()).clamp(min=TINY**0.5))
        scores = (sound - median) / widened
        if capacities.are_all_smooth:  # so that their own tails count
            tails = [tail(sound).clamp(min=TINY).log() for tail in (capacities.cdf, capacities.sf)]
            exact = normal_score(*tails)
            scores = torch.where(exact.abs() < _FARTHEST, exact * scatter / widened, scores)
        certain = responses.detach().nan_to_num(math.inf).sign() * _FARTHEST
        scores = torch.where(is_finite, scores, certain).clamp(-_FARTHEST, _FARTHEST)
        each = self.goals.from_probabilities(normal_cdf(scores), normal_cdf(-scores))
        return each.reshape(len(each), ends, -1) @ self._weights


class WideCloud(_Cloud):
    """It surrounds the origin on every side. A layout cannot slip between these, as it learns to
    between any few design points.
    """

    name = "wide cloud"
    follows_design = True
    _smoothing = _SMOOTHING

    def __init__(self, run: Run, goals: Goals) -> None:
        super().__init__(run, goals)
        dims = run.first.inputs.dims
        count = _SAMPLES[min(dims, len(_SAMPLES)) - 1]
        stream = SobolStream(dims, (run.study.seed, Use.CLOUD), run.study.device)
        z = normal_from_uniform(stream.points(0, REPLICATES * count)[::REPLICATES])  # one replicate
        spread = math.sqrt(1 + highest_beta(goals) ** 2 / (dims + 1))
        self._u = spread * z
        self._weights = (-z.square().sum(1) * (spread**2 - 1) / 2).softmax(0)

    def _responses(self, instance: Instance, x: dict[str, Tensor]) -> Tensor:
        """The model is differentiated only at the samples that have a part in the gradient."""
        with torch.no_grad():
            responses = instance.respond_far_out(x, len(self._u))
        if not torch.is_grad_enabled():
            return responses[:, None]
        leaf = responses.clone().requires_grad_()
        pf = self._probabilities(instance, leaf[:, None])[list(self.goals.of_interest)]
        (pulls,) = torch.autograd.grad(pf.clamp(min=TINY).log().sum(), leaf)
        scales = responses.nan_to_num(0.0, 0.0, 0.0).std(1)  # which make the modes comparable
        sizes, order = (scales @ pulls.abs().nan_to_num(0.0)).sort(descending=True)
        count = int((sizes.flip(0).cumsum(0) > _LEFT_OUT * sizes.sum()).sum())
        count = min(count, max(_MOST_VALUES // instance.width // 4, _FEWEST_FOLLOWED))
        if not count:
            return responses[:, None]
        some = order[:count]
        followed = instance.respond({name: value[some] for name, value in x.items()}, count)
        change = (followed - followed.detach()).nan_to_num(0.0) * sizes.sum() / sizes[:count].sum()
        return responses.index_add(1, some, change)[:, None]


class LocalCloud(_Cloud):
    """The first samples of the last assessment, which lie where that design fails."""

    name = "local cloud"
    needs_samples = True
    _smoothing = _FINE_SMOOTHING

    def learn(self, instance: Instance, simulation: Simulation, phase: str, error: float) -> bool:
        """Its slopes are the samples' own, so they are wrong wherever anything jumps."""
        integrand = simulation.integrand
        is_weighted = integrand.plan.proposal is not None
        count = _WEIGHTED_SAMPLES if is_weighted else _PLAIN_SAMPLES
        is_quick = instance.width <= _NARROW and not self.run.true_study.evaluator.is_expensive
        if is_quick and not instance.capacities.are_all_smooth:
            count = _SHARP_SAMPLES  # since only the few beside a fixed limit give slopes
        count = min(count, simulation.count) if instance.evaluator.is_expensive else count
        draw = integrand.draw((0, count))
        self.reach = _WEIGHTED_REACH if is_weighted else _PLAIN_REACH
        self._u = draw.normal[:, : instance.inputs.dims]
        self._weights = (
            self._u.new_ones(count) / count * (1 if draw.weights is None else draw.weights)
        )
        # The smoothing stays at this design's, so that the gradient is exactly that of the values.
        self._fixed_blur = self._last = None
        responses = instance.respond_far_out(instance.inputs.from_normal(self._u), count)
        self._fixed_blur = self._blur(responses.nan_to_num(0.0, 0.0, 0.0))
        with torch.enable_grad():
            moving = instance.at(
                {k: v.detach().requires_grad_() for k, v in instance.design.items()}
            )
            has_steps = moving.inputs.needs_score or any(
                map(is_stepped, moving.capacities.marginals.values())
            )
        return not (has_steps or looked_into(instance, integrand, simulation.tally).jumps)

    def _responses(self, instance: Instance, x: dict[str, Tensor]) -> Tensor:
        if self.goals.reads_curves or any(limit.yearly for limit in self.goals.limits):
            return instance.worst_so_far(x, len(self._u))
        responses = instance.respond_far_out(x, len(self._u))
        is_finite = responses.isfinite().all(0)
        if responses.requires_grad and not is_finite.all():  # NaN would spread through its gradient
            some = is_finite.nonzero()[:, 0]
            followed = instance.respond({name: value[some] for name, value in x.items()}, len(some))
            responses = responses.detach().index_copy(1, some, followed)
        return responses[:, None]

"""The probabilities from one fixed set of samples, which surround the origin on every side.

A layout learns to fail between any few design points, but cannot slip between these. Each sample's
indicator is smoothed, as if the capacity scattered a little more.
"""

import math

import torch
from torch import Tensor

from torchrel.analysis.sampling.integrand import Integrand
from torchrel.engine.instance import Instance
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import highest_beta
from torchrel.probability.special import TINY, normal_cdf, normal_from_uniform, normal_score
from torchrel.probability.streams import REPLICATES, SobolStream

_MOST_INPUTS = 8  # beyond which too few samples come near the failures
_SAMPLES = (128, 512, 1024, 1024, 2048)  # for one input, two, and so on
_SMOOTHING = 0.25  # of a response's deviation
_WEIGHTED_SAMPLES = 2**12
_PLAIN_SAMPLES = 2**14
_FINE_SMOOTHING = 0.12
_FARTHEST = 35.0  # a normal score whose tail is still above 0
_LEFT_OUT = 0.01  # of the gradient, for the samples that have the least part in it
_MOST_VALUES = 2**22  # in the arrays of the samples whose gradient is taken
_FEWEST_FOLLOWED = 24


def suits_cloud(run: Run) -> bool:
    first = run.first
    is_costly = first.is_slow or first.evaluator.is_dear
    return not is_costly and 0 < first.inputs.dims <= _MOST_INPUTS


class Cloud:
    """Points `u` of the inputs' standard normal space, with `weights` that sum to about 1.

    Unless it `is_exact`, the samples that matter least are left out of the gradient.
    """

    def __init__(
        self, run: Run, u: Tensor, weights: Tensor, smoothing: float, is_exact: bool
    ) -> None:
        self._run = run
        self._u = u
        self._weights = weights
        self._smoothing = smoothing
        self._is_exact = is_exact
        self._fixed_blur: Tensor | None = None

    @staticmethod
    def wide(run: Run, is_exact: bool = False) -> "Cloud":
        dims = run.first.inputs.dims
        count = _SAMPLES[min(dims, len(_SAMPLES)) - 1]
        stream = SobolStream(dims, (run.study.seed, 2), run.study.device)
        z = normal_from_uniform(stream.points(0, REPLICATES * count)[::REPLICATES])  # one replicate
        spread = math.sqrt(1 + highest_beta(run.goals) ** 2 / (dims + 1))
        weights = (-z.square().sum(1) * (spread**2 - 1) / 2).softmax(0)
        return Cloud(run, spread * z, weights, _SMOOTHING, is_exact)

    @staticmethod
    def of_plan(run: Run, integrand: Integrand) -> "Cloud":
        """The first samples of an assessment, which lie where that design fails."""
        count = _WEIGHTED_SAMPLES if integrand.plan.proposal else _PLAIN_SAMPLES
        draw = integrand.draw((0, count))
        weights = (
            torch.ones_like(draw.points[:, :1].sum(1)) if draw.weights is None else draw.weights
        )
        u = draw.normal[:, : run.first.inputs.dims]
        return Cloud(run, u, weights / count, _FINE_SMOOTHING, is_exact=True)

    def fix_smoothing(self, instance: Instance) -> None:
        """At this design's, so that the gradient is exactly that of the values."""
        self._fixed_blur = None
        x = instance.inputs.from_normal(self._u)
        self._fixed_blur = self._blur(instance.respond_far_out(x, len(self._u)).nan_to_num(0, 0, 0))

    def slacks(self, instance: Instance) -> Tensor:
        pf = self.probabilities(instance)
        self._run.believe(pf)
        return self._run.slacks(pf)

    def probabilities(self, instance: Instance) -> Tensor:
        instance.warm()
        x = instance.inputs.from_normal(self._u)
        with torch.no_grad():
            responses = instance.respond_far_out(x, len(self._u))
        if torch.is_grad_enabled():
            responses = self._with_slopes(instance, x, responses)
        return self._probabilities(instance, responses)

    @torch.no_grad()
    def _blur(self, responses: Tensor) -> Tensor:
        if self._fixed_blur is not None:
            return self._fixed_blur
        weights = self._weights / self._weights.sum()
        offsets = responses - (responses @ weights)[:, None]
        return self._smoothing * (offsets**2 @ weights).sqrt()[:, None]

    def _probabilities(self, instance: Instance, responses: Tensor) -> Tensor:
        """A sample at which the model is undefined fails."""
        is_finite = responses.isfinite()
        sound = torch.where(is_finite, responses, 0.0)
        blur = self._blur(sound)
        capacities = instance.capacities
        below, median, above = capacities.from_normal(
            sound.new_tensor([-1.0, 0.0, 1.0]).expand(len(sound), -1)
        ).split(1, 1)
        scatter = (above - below) / 2
        widened = torch.hypot(scatter, blur.maximum(1e-6 * median.abs()).clamp(min=TINY**0.5))
        scores = (sound - median) / widened
        if capacities.are_all_smooth:  # so that their own tails count
            tails = [tail(sound).clamp(min=TINY).log() for tail in (capacities.cdf, capacities.sf)]
            own = normal_score(*tails)
            scores = torch.where(own.abs() < _FARTHEST, own * scatter / widened, scores)
        certain = responses.detach().nan_to_num(math.inf).sign() * _FARTHEST
        scores = torch.where(is_finite, scores, certain).clamp(-_FARTHEST, _FARTHEST)
        goals = self._run.goals
        return goals.from_probabilities(normal_cdf(scores), normal_cdf(-scores)) @ self._weights

    def _with_slopes(self, instance: Instance, x: dict[str, Tensor], responses: Tensor) -> Tensor:
        """The model is differentiated only at the samples that have a part in the gradient."""
        if self._is_exact:
            some = responses.isfinite().all(0).nonzero()[:, 0]
            followed = instance.respond({name: value[some] for name, value in x.items()}, len(some))
            return responses.index_copy(1, some, followed)
        leaf = responses.clone().requires_grad_()
        pf = self._probabilities(instance, leaf)[list(self._run.goals.of_interest)]
        (pulls,) = torch.autograd.grad(pf.clamp(min=TINY).log().sum(), leaf)
        scales = responses.nan_to_num(0.0, 0.0, 0.0).std(1)  # which make the modes comparable
        sizes, order = (scales @ pulls.abs().nan_to_num(0.0)).sort(descending=True)
        count = int((sizes.flip(0).cumsum(0) > _LEFT_OUT * sizes.sum()).sum())
        count = min(count, max(_MOST_VALUES // instance.width // 4, _FEWEST_FOLLOWED))
        if not count:
            return responses
        some = order[:count]
        followed = instance.respond({name: value[some] for name, value in x.items()}, count)
        change = (followed - followed.detach()).nan_to_num(0.0) * (
            sizes.sum() / sizes[:count].sum()
        )
        return responses.index_add(1, some, change)

"""The probabilities from one fixed set of samples, which surround the origin on every side.

A layout learns to fail between any few design points, but cannot slip between these. Each sample's
indicator is smoothed, as if the capacity scattered a little more.
"""

import math

import torch
from torch import Tensor

from torchrel.engine.instance import Instance
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import target_beta
from torchrel.probability.special import TINY, normal_cdf, normal_from_uniform, normal_score
from torchrel.probability.streams import REPLICATES, SobolStream

_MOST_INPUTS = 8  # beyond which too few samples come near the failures
_SAMPLES = (128, 512, 1024, 1024, 2048)  # for one input, two, and so on
_SMOOTHING = 0.25  # of a response's deviation
_FARTHEST = 35.0  # a normal score whose tail is still above 0
_LEFT_OUT = 0.01  # of the gradient, for the samples that have the least part in it
_MOST_VALUES = 2**22  # in the arrays of the samples whose gradient is taken
_FEWEST_FOLLOWED = 24


def suits_cloud(run: Run) -> bool:
    first = run.first
    is_costly = first.is_slow or first.evaluator.is_dear
    return not is_costly and 0 < first.inputs.dims <= _MOST_INPUTS


class Cloud:
    def __init__(self, run: Run) -> None:
        self._run = run
        dims = run.first.inputs.dims
        count = _SAMPLES[min(dims, len(_SAMPLES)) - 1]
        stream = SobolStream(dims, (run.study.seed, 2), run.study.device)
        z = normal_from_uniform(stream.points(0, REPLICATES * count)[::REPLICATES])  # one replicate
        spread = math.sqrt(1 + max(map(target_beta, run.goals.limits)) ** 2 / (dims + 1))
        self._u = spread * z
        self._weights = (-z.square().sum(1) * (spread**2 - 1) / 2).softmax(0)

    def slacks(self, instance: Instance) -> Tensor:
        instance.warm()
        x = instance.inputs.from_normal(self._u)
        with torch.no_grad():
            responses = instance.respond_far_out(x, len(self._u))
        if torch.is_grad_enabled():
            responses = self._with_slopes(instance, x, responses)
        pf = self._probabilities(instance, responses)
        self._run.believe(pf)
        return self._run.slacks(pf)

    def _probabilities(self, instance: Instance, responses: Tensor) -> Tensor:
        """A sample at which the model is undefined fails."""
        is_finite = responses.isfinite()
        sound = torch.where(is_finite, responses, 0.0)
        with torch.no_grad():
            mean = sound @ self._weights
            blur = _SMOOTHING * ((sound - mean[:, None]) ** 2 @ self._weights).sqrt()[:, None]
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
        leaf = responses.clone().requires_grad_()
        slacks = self._run.slacks(self._probabilities(instance, leaf))
        if not slacks.isfinite().all():
            return responses
        (pulls,) = torch.autograd.grad(slacks.sum(), leaf)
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

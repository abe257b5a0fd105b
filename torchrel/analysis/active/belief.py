"""What the runs so far say of the model: a regression for each mode, with its band of error."""

import inspect
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrel.analysis.active.runs import Columns, Runs
from torchrel.analysis.sampling.tally import NORMAL
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study
from torchrel.errors import ModelError
from torchrel.model.problem import Function
from torchrel.probability.discrete import is_stepped
from torchrel.surrogates.regression import Data, Form, Regression, fitted
from torchrel.surrogates.surrogate import Surrogate, varying

UNUSABLE = 1e29  # a response this large is a failed run's, or infinite
# Only the latest runs' slopes are kept, up to this many numbers. More make every fit slow, and a
# process that must match them all on both sides of a kink swings wildly in between.
_MOST_SLOPES = 200
_FEWEST_SLOPED_RUNS = 2  # however many inputs there are, since two show the curvature
_SURE_FAILURE = 4.0  # the normal score of a capacity that a failed run is taken to pass
_PAST_IT = 0.5  # deviations of the responses
_FEWEST_SOUND = 3
# Deviations of the responses: well above a fit's rounding, and a shift of under 0.1% in Pf.
_TIE = 1e-4
_TYPICAL_POINTS = 64  # which give a response's scatter to a tenth
_LARGEST_BETA = 6.0  # a Pf of 1e-9, up to which the band holds the effect of noise


class Belief:
    """Fitted to the `runs`, from the `forms` of the last fit. Modes in `afresh` choose anew."""

    def __init__(
        self,
        instance: Instance,
        columns: Columns,
        runs: Runs,
        forms: Sequence[Form] = (),
        afresh: Collection[int] = (),
    ) -> None:
        self.columns = columns
        self._varies = varying(runs.inputs)
        self._sign = 1.0 if instance.statement.separates else -1.0
        self.runs, sloped = _with_sloped_last(runs, self._varies)
        points = self.runs.inputs[:, self._varies]
        strong = instance.study.tensor([[_SURE_FAILURE]]).expand(len(instance.modes), 1)
        capacities = instance.capacities.from_normal(strong)[:, 0].detach()
        stepped = [
            is_stepped(m) for k, m in instance.inputs.marginals.items() if k in columns.random
        ]
        self._repeats = all(stepped)
        """Whether samples can land on the very inputs of a run."""
        are_tied = _are_tied(instance, runs) & any(stepped)
        self.regressions: list[Regression] = []
        for mode, capacity in enumerate(capacities):
            last = forms[mode] if forms else None
            values = _usable(points, columns.values(self.runs, mode), capacity, last)
            if are_tied[mode]:  # a tie is a failure, which rounding must not undo
                values = values + _TIE * values.std()
            slopes = points[:0]
            if sloped:
                slopes = self.runs.slopes[-sloped:, mode][:, self._varies]
            self.regressions.append(fitted(Data(points, values, slopes), last, mode in afresh))
        x = self.features(columns.at(instance, instance.normal_points(_TYPICAL_POINTS, (0,))))
        self._noise = [_telling_noise(regression, x) for regression in self.regressions]

    @property
    def forms(self) -> list[Form]:
        return [regression.form for regression in self.regressions]

    def without(self, instance: Instance, left_out: Tensor) -> "Belief":
        """In the same forms, but with none of the `runs` for which `left_out` holds."""
        return Belief(instance, self.columns, self.runs[~left_out], self.forms)

    def features(self, inputs: Tensor) -> Tensor:
        return inputs[:, self._varies]

    def responses(self, inputs: Tensor, sides: Tensor) -> Tensor:
        """[bands, modes, n] at the inputs [n, entries]; of a model over time, the worst.

        `sides` [bands, modes] is 0 for the prediction, ±1 for an end of its 95% band, and NaN for
        a mode that is not wanted.
        """
        x = self.features(inputs)
        responses = x.new_full((*sides.shape, len(x)), -math.inf)
        for mode in (~sides[0].isnan()).nonzero()[:, 0].tolist():
            regression = self.regressions[mode]
            mean, deviation = map(by_time, regression.predict(x, self._noise[mode]))
            warped = mean + NORMAL * sides[:, mode, None, None] * deviation
            worst = regression.form.output.inverse(warped.amax(-1))
            of_runs = by_time(regression.data.values).amax(1)
            responses[:, mode] = self._as_run(worst.T, x, of_runs[:, None]).T
        return responses

    def _as_run(self, predicted: Tensor, x: Tensor, of_runs: Tensor) -> Tensor:
        """With a run's value wherever x [n, features] repeats that run, which leaves no doubt."""
        if not self._repeats:
            return predicted
        points = self.features(self.runs.inputs)
        gaps, nearest = torch.cdist(x.detach(), points, p=math.inf).min(1)
        errors = (of_runs[nearest] - predicted).detach()
        return predicted + errors.movedim(0, -1).where(gaps == 0, 0.0).movedim(-1, 0)

    def surrogate(self) -> Surrogate:
        data = [regression.data for regression in self.regressions]
        surrogate = Surrogate(
            inputs=self.columns.shapes,
            outputs=self.columns.outputs.shapes,
            runs=self.runs.inputs,
            values=torch.cat([by_time(part.values).T for part in data]),
            slopes=torch.stack([part.slopes for part in data]),
            sign=self._sign,
            forms=tuple(self.forms),
        )
        # It would otherwise work them out again.
        vars(surrogate)["_regressions"] = self.regressions
        return surrogate

    def study(self, study: Study) -> Study:
        """The same study with the surrogate as its model, whose runs are free.

        It takes a number that no run has varied, such as a column in which the rows so far agree,
        to have no effect. The learner makes a run there before it relies on that.
        """
        return _standing_in(study, self._model(lambda regression, x: regression(x)))

    def band_instance(self, instance: Instance, side: float) -> Instance:
        """The instance with every mode at one end of its band, at every time."""

        def end(regression: Regression, x: Tensor) -> Tensor:
            mean, deviation = regression.predict(x, self._noise[self.regressions.index(regression)])
            return regression.form.output.inverse(mean + NORMAL * side * deviation)

        return instance.in_study(_standing_in(instance.study, self._model(end)))

    def _model(self, predict: Callable[[Regression, Tensor], Tensor]) -> Function:
        """A function with the inputs and the outputs of the true one."""
        surrogate = self.surrogate()

        def respond(regression: Regression, x: Tensor) -> Tensor:
            return self._as_run(predict(regression, x), x, regression.data.values)

        def model(**inputs: Any) -> Any:
            return surrogate._outputs(inputs, respond, is_strict=False)

        vars(model)["__signature__"] = inspect.signature(surrogate)
        return model


def by_time(values: Tensor) -> Tensor:
    """[n, times], with one time for a mode that has none."""
    return values if values.dim() > 1 else values[:, None]


def _standing_in(study: Study, model: Function) -> Study:
    role = study.statement.model.role
    problem = study.problem.replace(**{role: model}, expensive=False, chunk=None)
    other = Study(problem, study.seed, study.device, distributed=False)
    other.stage = study.stage
    return other


def _telling_noise(regression: Regression, typical: Tensor) -> float:
    """The share of a mode's noise that belongs in its band.

    Noise s averages out, but for its widening of the response's scatter σ. That moves Pf as a shift
    of β s²/2σ would. Rounding, which repeats values, does not average out; nor does a local feature
    that the fit has taken for noise.
    """
    worst = by_time(regression.data.values).amax(1)
    if regression.has_outlier or len(worst.unique()) < len(worst):
        return 1.0
    predicted = regression.process.mean(regression.form.inputs(typical))
    scatter = by_time(predicted).amax(1).std()
    share = _LARGEST_BETA * regression.process.noise.max() / (2 * scatter) / NORMAL
    return share.nan_to_num(1.0).clamp(max=1).item()


def _are_tied(instance: Instance, runs: Runs) -> Tensor:
    """For each mode, whether a run has met its capacity exactly, as a count may do often."""
    responses = runs.responses.T
    capacities = instance.capacities
    scatter = responses.where(responses.abs() < UNUSABLE, 0.0).std(1, keepdim=True)
    just_below = responses - _TIE * scatter
    has_step = capacities.cdf(responses) > capacities.cdf(just_below)
    return has_step.any(1) & ~torch.tensor(capacities.smooth, device=responses.device)


def _with_sloped_last(runs: Runs, varies: Tensor) -> tuple[Runs, int]:
    """The runs, with those last whose slopes are to be used, and how many those are."""
    if not runs.slopes.shape[-1]:
        return runs, 0
    is_sound = (runs.responses.abs() < UNUSABLE).all(1)
    has_slopes = is_sound & runs.slopes[..., varies].isfinite().flatten(1).all(1)
    most = max(_MOST_SLOPES // int(varies.sum()), _FEWEST_SLOPED_RUNS)
    sloped = min(int(has_slopes.sum()), most)
    return runs[has_slopes.long().argsort(stable=True)], sloped


def _usable(points: Tensor, values: Tensor, capacity: Tensor, last: Form | None) -> Tensor:
    """With a value in place of each failed or infinite one, and of those clipped at the capacity.

    That is the others' prediction if it is on the same side of the capacity, so that a crash in a
    collapse makes no cliff. Or else it lies just past the capacity.
    """
    is_sound = values.abs() < UNUSABLE
    is_clipped = values == capacity
    is_plain = ~_in_runs(~is_sound | is_clipped)
    if _in_runs(is_clipped).sum() > 1 and is_plain.sum() >= _FEWEST_SOUND:
        is_sound &= ~is_clipped
    if is_sound.all():
        return values
    if values.dim() > 1 and is_sound.any():  # a time at which nothing can ever fail
        is_idle = ~is_sound.any(0) & (values < capacity)
        values = values.where(~is_idle, values[is_sound].min())
        is_sound |= is_idle
    is_whole = ~_in_runs(~is_sound)
    if is_whole.sum() < _FEWEST_SOUND:
        raise ModelError(
            f"{int((~is_whole).sum())} of {len(values)} runs of the model failed or were infinite, "
            "so no surrogate can be fitted; mend the model, or use method 'mc'"
        )
    sound = values[is_whole]
    predicted = fitted(Data(points[is_whole], sound, points[:0]), last)(points)
    spread = torch.cat([sound.flatten(), capacity[None]]).std()
    is_past = predicted >= capacity - _TIE * spread
    failing = torch.where(is_past, predicted.maximum(capacity), capacity + _PAST_IT * spread)
    safe = predicted.minimum(sound.min())
    return torch.where(is_sound, values, torch.where(values >= capacity, failing, safe))


def _in_runs(holds: Tensor) -> Tensor:
    """For each run, whether it holds at any time."""
    return by_time(holds).any(1)

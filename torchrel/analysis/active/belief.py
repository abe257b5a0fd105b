"""What the runs so far say of the model: a regression for each mode, with its band of error."""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchrel.analysis.active.runs import Columns, Runs
from torchrel.analysis.sampling.tally import NORMAL
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study
from torchrel.errors import ModelError
from torchrel.model.problem import Function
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
        self._outputs = instance.modes.shapes
        self.runs, sloped = _with_sloped_last(runs, self._varies)
        points = self.runs.inputs[:, self._varies]
        strong = instance.study.tensor([[_SURE_FAILURE]]).expand(len(instance.modes), 1)
        capacities = instance.capacities.from_normal(strong)[:, 0].detach()
        self.regressions: list[Regression] = []
        for mode, capacity in enumerate(capacities):
            last = forms[mode] if forms else None
            values = _usable(points, self.runs.responses[:, mode], capacity, last)
            slopes = points[:0]
            if sloped:
                slopes = self.runs.slopes[-sloped:, mode][:, self._varies]
            self.regressions.append(fitted(Data(points, values, slopes), last, mode in afresh))

    @property
    def forms(self) -> list[Form]:
        return [regression.form for regression in self.regressions]

    def features(self, inputs: Tensor) -> Tensor:
        return inputs[:, self._varies]

    def responses(self, inputs: Tensor, sides: Tensor) -> Tensor:
        """[bands, modes, n] at the inputs [n, entries].

        `sides` [bands, modes] is 0 for the prediction, ±1 for an end of its 95% band, and NaN for
        a mode that is not wanted.
        """
        x = self.features(inputs)
        responses = x.new_full((*sides.shape, len(x)), -math.inf)
        for mode in (~sides[0].isnan()).nonzero()[:, 0].tolist():
            regression = self.regressions[mode]
            mean, deviation = regression.predict(x)
            warped = mean + NORMAL * sides[:, mode, None] * deviation
            responses[:, mode] = regression.form.output.inverse(warped)
        return responses

    def surrogate(self) -> Surrogate:
        data = [regression.data for regression in self.regressions]
        surrogate = Surrogate(
            inputs=self.columns.shapes,
            outputs=self._outputs,
            runs=self.runs.inputs,
            values=torch.stack([own.values for own in data]),
            slopes=torch.stack([own.slopes for own in data]),
            sign=self._sign,
            forms=tuple(self.forms),
        )
        # It would otherwise work them out again.
        vars(surrogate)["_regressions"] = self.regressions
        return surrogate

    def study(self, study: Study) -> Study:
        """The same study with the surrogate as its model, whose runs are free."""
        return _standing_in(study, self.surrogate())

    def band_instance(self, instance: Instance, side: float) -> Instance:
        """The instance with every mode at one end of its band."""
        sides = instance.study.tensor([[side] * len(self.regressions)])

        def model(**given: Tensor) -> dict[str, Tensor]:
            inputs = self.columns.matrix(instance, {k: given[k] for k in self.columns.random})
            by_mode = instance.modes.split(self._sign * self.responses(inputs, sides)[0])
            return {name: values.movedim(-1, 0) for name, values in by_mode.items()}

        return instance.in_study(_standing_in(instance.study, model))


def _standing_in(study: Study, model: Function) -> Study:
    role = study.statement.model.role
    problem = study.problem.replace(**{role: model}, dear=False, chunk=None, times=None)
    other = Study(problem, study.seed, study.device, distributed=False)
    other.stage = study.stage
    return other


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
    if is_clipped.sum() > 1 and (is_sound & ~is_clipped).sum() >= _FEWEST_SOUND:
        is_sound &= ~is_clipped
    if is_sound.all():
        return values
    if is_sound.sum() < _FEWEST_SOUND:
        raise ModelError(
            f"{int((~is_sound).sum())} of {len(values)} runs of the model failed or were infinite, "
            "so no surrogate can be fitted; mend the model, or use method 'mc'"
        )
    sound = values[is_sound]
    predicted = fitted(Data(points[is_sound], sound, points[:0]), last)(points)
    spread = torch.cat([sound, capacity[None]]).std()
    failing = torch.where(predicted >= capacity, predicted, capacity + _PAST_IT * spread)
    safe = predicted.minimum(sound.min())
    return torch.where(is_sound, values, torch.where(values >= capacity, failing, safe))

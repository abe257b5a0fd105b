"""The aims of an optimization as functions of the same probabilities, and their corrections.

A target, a target on the worst year, and whatever a cost or a constraint reads of `outcome` are
each a row: one probability, as a reliability index. A quick model gives every row at any design,
and an assessment adds to each the shift that makes it true at one.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.analysis.goals import Goals, Limit
from torchrel.analysis.outcome import Outcome, Parts, moments, usual_parts
from torchrel.engine.instance import Instance
from torchrel.optimization.assessor import Assessment
from torchrel.optimization.models.model import CHOOSING, LANDING, QuickModel
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import USUAL_BETA, target_beta
from torchrel.probability.special import TINY, beta_of, normal_cdf, normal_log_pdf
from torchrel.probability.streams import REPLICATES, Use

Kinds = Sequence[Callable[[Run, Goals], QuickModel]]
"""Quick models, each of which takes over when the one before cannot describe the problem."""

_MATTERS = 1e-3  # of the cost: a probability that adds less need not be accurate
_LEVELS = (0.5, 7.0)  # of β, between which a model is made accurate for a row with no target
_MOMENT_SAMPLES = (32, 1024)  # the fewest and the most
_MOMENT_VALUES = 2**21
_MORE_MOMENTS = 32  # times as many, to correct those
BINDING = 0.02  # in β, within which a target sets the design
_CLOSE = 0.05  # in β: a target that the check could find missed by bad luck
_FAR = 1.0  # in β, from a target
_LEAST_NOISE = 0.003  # in β, which is 1% in Pf; a layout's landing is no finer
_PRICED_NOISE = 0.05  # in β: at an optimum, so wrong a probability loses 1% of what it costs
_LEAST_DAMPING = 0.3
_KNEE = -2.0  # in β; no optimum fails more often than that
_FLOOR = 1e-6  # of the span's probability, for a year in which a model has none


@dataclass
class Corrections:
    """What the assessments have found of a quick model's errors."""

    kind: int = 0
    """Which of the models is in use."""
    shifts: Array | None = None
    """For each row, the true β less the model's."""
    levels: Array | None = None
    """The last β of each row that has no target."""
    curves: Tensor | None = None
    """The true curves over time, over the model's."""
    mean: Tensor | None = None
    """What to add to each response's mean."""
    std: Tensor | None = None
    """The factor on its deviation."""
    damping: float = 1.0
    last_gaps: Array | None = None


@dataclass(frozen=True)
class Needs:
    """What the cost and the constraints read of `outcome`."""

    floors: dict[int, float] = dataclasses.field(default_factory=dict)
    """By goal, the probability below which it does not matter; 0 if a constraint reads it."""
    moments: bool = False
    curves: bool = False


def needs_of(run: Run) -> Needs:
    """From the slopes of the cost and the constraints in the parts of an outcome."""
    if not run.first.asks_for_outcome:
        return Needs()
    with torch.no_grad():
        usual = usual_parts(run.first, run.goals)
    with torch.enable_grad():
        leaves = [part.clone().requires_grad_() for part in vars(usual).values()]
        outcome = Outcome.of(run.first, run.goals, Parts(*leaves))
        instance = run.instance(run.space.start).with_outcome(outcome)
        cost = instance.cost() + 0 * leaves[0].sum()
        others = sum((part.abs().sum() for part in instance.constraints().values()), 0 * cost)
        of_cost, of_others = (
            Parts(*torch.autograd.grad(value, leaves, retain_graph=True, materialize_grads=True))
            for value in (cost, others)
        )

    def by_goal(slopes: Parts) -> Tensor:
        """The curves count for the system."""
        total = slopes.pf.abs()
        total[run.goals.system] += slopes.curves.abs().sum()
        return total

    # A cost that is a probability alone says nothing of how small one may be.
    rest = (cost - of_cost.pf @ usual.pf - of_cost.curves @ usual.curves).abs()
    floors = torch.where(by_goal(of_others) > 0, 0.0, _MATTERS * rest / by_goal(of_cost)).tolist()
    return Needs(
        floors={goal: floor for goal, floor in enumerate(floors) if floor < 1},
        moments=any(slopes.mean.any() or slopes.std.any() for slopes in (of_cost, of_others)),
        curves=bool(of_cost.curves.any() or of_others.curves.any()),
    )


class Aims:
    """The rows at any design, by the quick model with its corrections. The targets come first."""

    def __init__(self, run: Run, kinds: Kinds, corrections: Corrections) -> None:
        self._run = run
        self._kinds = kinds
        self._corrections = corrections
        self.needs = needs_of(run)
        run.study.outcome_of = self.outcome
        self.targets = np.array([target_beta(limit) for limit in run.goals.limits])
        if corrections.levels is None:
            corrections.levels = np.full(len(self.needs.floors), USUAL_BETA)
        self.optimism = 0.0
        """In β, for a search that asks what might do if the model errs."""
        self._last: tuple[Instance, Tensor] | None = None
        self.model = self._kinds[corrections.kind](run, self.goals)

    @property
    def goals(self) -> Goals:
        """With a limit for every row; for those of `outcome`, about where they stand."""
        goals = self._run.goals
        levels = normal_cdf(-torch.from_numpy(np.clip(self._corrections.levels, *_LEVELS))).tolist()  # type: ignore[arg-type]
        pairs = zip(self.needs.floors, levels, strict=True)
        further = [Limit(goals.label(goal), goal, level) for goal, level in pairs]
        return goals.changed(limits=[*goals.limits, *further], reads_curves=self.needs.curves)

    @property
    def shifts(self) -> Array | float:
        shifts = self._corrections.shifts
        return self.optimism + (0.0 if shifts is None else shifts)

    @property
    def has_other_model(self) -> bool:
        return self._corrections.kind + 1 < len(self._kinds)

    def change_model(self) -> bool:
        """To the next, if there is one."""
        if not self.has_other_model:
            return False
        corrections = self._corrections
        self._run.forget(self.model.name)
        if self.model.remark_on_leaving:
            self._run.note(self.model.remark_on_leaving)
        corrections.kind += 1
        corrections.shifts = corrections.curves = corrections.last_gaps = None
        self.model = self._kinds[corrections.kind](self._run, self.goals)
        self._last = None
        return True

    def centre(self, instance: Instance, phase: str) -> None:
        self._run.study.outcome_of = self.outcome
        self.model.goals = self.goals
        self._last = None
        while not self.model.centre(instance, phase) and self.change_model():
            pass

    def follow(self) -> None:
        if not self.model.follow():
            self.change_model()

    def moved(self, indices: Array) -> None:
        """To a design where the rows are these."""
        self._corrections.levels = np.nan_to_num(indices[len(self.targets) :], nan=USUAL_BETA)

    def indices(self, instance: Instance) -> Tensor:
        if self._last is None or self._last[0] is not instance:
            self._last = (instance, self.model.indices(instance))
        return self._last[1] + instance.study.tensor(self.shifts)

    def slacks(self, instance: Instance) -> Tensor:
        """For each target, asinh(β - its β)."""
        if not len(self.targets):
            return instance.study.tensor([])
        beta = self.indices(instance)[: len(self.targets)]
        self.believe(array(beta))
        return torch.asinh(beta - instance.study.tensor(self.targets))

    def combine(self, quantities: Array) -> tuple[Array, Array]:
        """For each target, β less its β, from the model's quantities; and the Jacobian."""
        beta, jacobian = self.rows(quantities)
        return beta[: len(self.targets)] - self.targets, jacobian[: len(self.targets)]

    def rows(self, quantities: Array) -> tuple[Array, Array]:
        beta, jacobian = self.model.combine(quantities)
        return beta + self.shifts, jacobian

    def believe(self, beta: Array) -> None:
        pairs = zip(self._run.goals.limits, normal_cdf(-torch.from_numpy(beta)), strict=False)
        self._run.believed = {limit.label: pf.item() for limit, pf in pairs}

    def outcome(self, instance: Instance, beta: Tensor | None = None) -> Outcome:
        """By the model's rows at that design, or by these."""
        goals = self._run.goals
        corrections = self._corrections
        pf = instance.study.tensor(np.zeros(len(goals)))
        if self.needs.floors:
            beta = self.indices(instance) if beta is None else beta
            pf[list(self.needs.floors)] = _unsaturated(beta[len(self.targets) :])
        curves = instance.study.tensor([])
        if self.needs.curves:
            curves = pf[goals.system] * self._shape(instance) * _or(corrections.curves, 1.0)
        mean = std = torch.zeros_like(pf[: goals.sum])
        if self.needs.moments:
            mean, std = self._moments(instance)
        mean = mean + _or(corrections.mean, 0.0)
        return Outcome.of(instance, goals, Parts(pf, mean, std * _or(corrections.std, 1.0), curves))

    def _shape(self, instance: Instance) -> Tensor:
        """The curves over the span's probability: the model's own, or those of an even spread."""
        curves = self.model.curves(instance)
        assert instance.statement.service is not None
        if curves is None:
            return instance.statement.service.even_curves.to(instance.device)
        return curves / curves[len(curves) // 2].clamp(min=TINY) + _FLOOR

    def _moments(self, instance: Instance, times: int = 1) -> tuple[Tensor, Tensor]:
        fewest, most = _MOMENT_SAMPLES
        affordable = fewest if instance.is_slow else _MOMENT_VALUES // instance.width
        count = REPLICATES * (min(max(affordable, fewest), most) // REPLICATES)
        mean, std = moments(instance, times * count, (self._run.study.seed, Use.MOMENTS))
        return mean[:, 0], std[:, 0]

    @torch.no_grad()
    def correct(
        self, instance: Instance, found: Assessment | None, expected: Array | None, phase: str
    ) -> tuple[float, bool]:
        """Make the model agree with what was `found`, if any probability was sought.

        Returns how far off in β the `expected` rows were, and whether that is within the noise.
        """
        error = self._correct_moments(instance) if self.needs.moments else 0.0
        if found is None:
            return error, error < _LEAST_NOISE
        corrections = self._corrections
        noise = np.maximum(found.errors, _LEAST_NOISE * self.model.follows_design)
        safe_side = self._safe_side(found, noise) if phase == LANDING else 0.0
        true = found.indices - safe_side
        gaps = np.zeros(len(true)) if expected is None else self._gaps(found, true, expected)
        error = math.inf if expected is None else max(error, np.abs(gaps).max())
        while not self.model.learn(instance, found.simulation, phase, error):
            if not self.change_model():
                break
            error = math.inf

        self._last = None
        modelled = array(self.model.indices(instance))
        true = np.where(found.is_known, true, np.maximum(modelled + self.shifts, found.indices))
        if self.model.follows_design and self._run.final and np.isfinite(error):
            true = true - (1 - self._damping(gaps)) * gaps
        # Where every sample fails, it is at least 1 worse than was thought.
        true = np.where(true > -np.inf, true, np.minimum(modelled + self.shifts - 1, 0))
        if phase == CHOOSING:  # whose next design may be anywhere
            true = np.where(self._agree_far_off(true, modelled), modelled + self.shifts, true)
        is_finite = np.isfinite(true) & np.isfinite(modelled)
        corrections.shifts = np.subtract(true, modelled, where=is_finite, out=np.zeros(len(true)))
        if self.needs.curves and found.curves.any():
            shape = found.curves / found.curves[len(found.curves) // 2]
            corrections.curves = shape / self._shape(instance)

        is_priced = np.r_[0 * self.targets, list(self.needs.floors.values())] > 0
        noise = np.where(is_priced, _PRICED_NOISE, noise)
        return float(error), bool(
            np.isfinite(error) and ((gaps > -noise) & (gaps < 2 * noise)).all()
        )

    def _agree_far_off(self, true: Array, modelled: Array) -> np.ndarray:
        """The rows that both put far to one side of a target, where the model is not fitted."""
        targets = np.r_[self.targets, np.full(len(self.needs.floors), np.nan)]
        apart = modelled + self.shifts - targets
        agree: np.ndarray = (np.abs(apart) > _FAR) & (np.sign(apart) * (true - targets) > 0)
        return agree

    def _safe_side(self, found: Assessment, noise: Array) -> Array:
        """A standard error, so that the check seldom finds a miss.

        It is two if many targets could each be unlucky, or if the model is so slow that a short
        check must decide.
        """
        close = found.is_known[: len(self.targets)] & (found.slacks < _CLOSE)
        return noise * (2 if close.sum() > 2 or self._run.first.is_slow else 1)

    def _gaps(self, found: Assessment, true: Array, expected: Array) -> Array:
        """The true β less the expected one, of the rows that set the design."""
        true = np.where(found.is_known, true, np.maximum(expected, found.indices))
        floors = torch.tensor(list(self.needs.floors.values()), dtype=torch.float64, device="cpu")
        ends = np.r_[self.targets + BINDING, array(beta_of(floors))]
        is_off = (np.minimum(true, expected) < ends) & (true != expected)
        return np.subtract(true, expected, where=is_off, out=np.zeros(len(true)))

    def _damping(self, gaps: Array) -> float:
        """By the secant, where the last shift overshot since the true β moves faster."""
        corrections = self._corrections
        last = corrections.last_gaps
        corrections.last_gaps = gaps
        if last is not None:
            overshoot = np.where(gaps * last < 0, np.abs(gaps) / np.abs(last).clip(_LEAST_NOISE), 0)
            corrections.damping = max(corrections.damping / (1 + overshoot.max()), _LEAST_DAMPING)
        return float(corrections.damping)

    def _correct_moments(self, instance: Instance) -> float:
        """Returns the change in deviations, at three of them from the mean."""
        corrections = self._corrections
        mean, std = self._moments(instance)
        true_mean, true_std = self._moments(instance, _MORE_MOMENTS if self._run.final else 1)
        before = mean + _or(corrections.mean, 0.0), std * _or(corrections.std, 1.0)
        corrections.mean = true_mean - mean
        corrections.std = true_std / std
        change = (true_mean - before[0]).abs() + 3 * (true_std - before[1]).abs()
        return float((change / true_std)[true_std > TINY**0.25].sum() / len(change))


def _unsaturated(beta: Tensor) -> Tensor:
    """Φ(-β); but where failure is all but certain, it nears 1 so slowly that a slope leads back."""
    knee = beta.new_tensor(_KNEE)
    rate = normal_log_pdf(knee).exp() / normal_cdf(knee)
    beyond = 1 - normal_cdf(knee) / (1 + rate * (knee - beta).clamp(min=0))
    return torch.where(beta < knee, beyond, normal_cdf(-beta))


def _or(correction: Tensor | None, none: float) -> Tensor | float:
    return none if correction is None else correction

"""`gradcheck`: the gradient that `analyze` gives, beside central differences of Pf."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.analysis.api import METHODS, analyze, as_estimator
from torchrel.analysis.differences import Differences, standard_error, wide_differences
from torchrel.analysis.estimator import Estimator
from torchrel.analysis.goals import Goals
from torchrel.analysis.result import Analysis, Estimate
from torchrel.analysis.sampling.integrand import Plan
from torchrel.analysis.sampling.jumps import Roughness
from torchrel.analysis.sampling.sampler import Sampler
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.analysis.variations import Direction, Variation, Variations
from torchrel.checks import between, strict, whole_number
from torchrel.display import Printable, Table, number
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study
from torchrel.errors import GradientError, InputError
from torchrel.files.storage import Storable
from torchrel.model.problem import Problem
from torchrel.probability.special import TINY
from torchrel.progress import Progress, reporting

_WIDE_TOLERANCE = 0.02  # for the bias of a smoothed step, of a black box, or of single precision
# A share of the wide step, and the error allowed, for an estimate that is smooth in the design.
_SMOOTH = (0.01, 1e-6)
_SEARCHED = (0.04, 1e-4)

_LEAST_SCALE = 1e-3  # of a probability's largest derivative, against which small ones are measured
_NEGLIGIBLE = 1e-6  # likewise of the system's, for a mode that plays no part in it
_STANDARD_ERRORS = 5  # which one row in 6,000 passes by chance
_MORE_SAMPLES = 8  # times those of the estimate, which makes their error less than the gradient's
_MOST_VALUES = 2**22  # in those samples, which then take a fraction of a second
_FEW_SAMPLES = 3  # whose crossing of a limit the replicates cannot tell from none


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """One derivative. `error` is relative; `allowed` is the most that it may be."""

    of: str
    by: str
    autograd: float
    differences: float
    error: float
    allowed: float


@dataclass(frozen=True, kw_only=True, repr=False)
class GradientCheck(Printable, Storable):
    """The derivatives of the probabilities, found in two ways. `method` is the one that ran."""

    _format = "torchrel gradient check"

    problem: str
    method: str
    passed: bool
    max_error: float
    rows: tuple[Comparison, ...]
    notes: tuple[str, ...] = ()

    def _blocks(self) -> list[str | Table]:
        rows = [
            [
                r.of,
                r.by,
                number(r.autograd, 9),
                number(r.differences, 9),
                f"{r.error:.1e}",
                f"{r.allowed:.1e}",
                "" if r.error <= r.allowed else "DIFFERS",
            ]
            for r in self.rows
        ]
        verdict = "agree" if self.passed else "DISAGREE"
        return [
            Table(
                ("Pf of", "by", "autograd", "differences", "error", "allowed", ""),
                rows,
                limit=len(rows),
            ),
            "\n".join(
                [
                    (
                        f"{self.problem}: by {self.method}, the gradients {verdict}; the largest "
                        f"relative error is {self.max_error:.1e}."
                    ),
                    *self.notes,
                ]
            ),
        ]


@strict
def gradcheck(
    problem: Problem,
    method: str | Estimator = "auto",
    *,
    design: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: Any = None,
    step: float | None = None,
    tolerance: float | None = None,
    entries: int = 30,
    dtype: torch.dtype = torch.float64,
    progress: bool | Progress | None = None,
    **settings: Any,
) -> GradientCheck:
    """Compare the gradient that `analyze` gives with fourth-order central differences of Pf.

    It checks every mode by every design variable, and the system by every parameter of the
    marginals, capacities and copulas. The step is so wide that samples cross limits and jumps
    in it, and the two must agree within 2% and five standard errors. A smooth estimate must also
    agree closely over a short step. At a kink, any slope between those of its two sides passes.

    Args:
        step: relative to each variable's size, in place of the one that it would choose.
        tolerance: the relative error allowed; 1e-6 for a smooth estimate. An entry is measured
            against itself, or against a thousandth of that probability's largest derivative.
        entries: the most entries of a vector variable to check, evenly spaced. A vector parameter
            gets a tenth of them.
        dtype: of the model's inputs. The step and the tolerance suit a model in single precision.
    """
    chosen = as_estimator(method, settings)
    if not chosen.has_gradient:
        raise InputError(f"method {chosen.name!r} has no gradient to check; use 'auto'")
    step = None if step is None else between(step, "step", 0, 0.25)
    tolerance = None if tolerance is None else between(tolerance, "tolerance")
    with reporting(progress) as report, torch.enable_grad():
        instance = Study(problem, seed, device, dtype).at(design).detached()
        variations = Variations(instance, whole_number(entries, "entries"))
        checker = _Checker(instance, variations, chosen, step, tolerance, report)
        rows = checker.rows(variations.of_design) + checker.parameter_rows()
    if not rows:
        raise InputError("gradcheck found nothing to vary; give the problem design= variables")
    notes = checker.notes
    if left_out := sum(
        variation.left_out for variation in variations.of_design + variations.of_laws
    ):
        notes.append(f"{left_out} entries were left out; raise entries to check them.")
    return GradientCheck(
        problem=problem.name,
        method=checker.base.method,
        passed=all(row.error <= row.allowed for row in rows),
        max_error=max(row.error for row in rows),
        rows=tuple(rows),
        notes=tuple(notes),
    )


@dataclass(frozen=True)
class _Trial:
    """Differences in one direction, with the relative error that they allow beyond their noise."""

    differences: Differences
    tolerance: float
    noise: Tensor
    """[goals]: by how much they may be off, besides the scatter of their replicates."""
    is_paired: bool
    """Whether the gradient is that of these very samples, so that the scatter cancels."""

    def allowance(self, goal: int, stderr: float = 0.0) -> float:
        """For a gradient with that standard error of its own."""
        differences = self.differences
        scattered = differences.gap if self.is_paired else differences.slope
        error = math.hypot(standard_error(scattered[goal]), stderr)
        return _STANDARD_ERRORS * error + self.noise[goal].item() + self.kink(goal)

    def kink(self, goal: int) -> float:
        """Half the change of the slope here; 0 unless that is clear, and beyond any curve's."""
        kink = self.differences.kink[goal]
        curve = self.differences.gap[goal].mean().abs()
        doubt = _STANDARD_ERRORS * standard_error(kink) + self.noise[goal] + curve
        return kink.mean().abs().item() if kink.mean().abs() > doubt else 0.0


def _integration_error(result: Analysis) -> float:
    """Of a system of planes, whose nodes change with the design."""
    return float(result.diagnostics.get("integration_error", 0.0))


def _about(pf: Tensor, replicates: Tensor | None) -> Tensor:
    """Replicates whose mean is `pf`, which it is not if they differ in size."""
    if replicates is None:
        return pf[..., None]
    return pf[..., None] + (replicates - replicates.mean(-1, keepdim=True))


Places = list[tuple[Variation, Direction]]


class _Gradients:
    """Of each goal's probability, which comes with its replicates, in each direction."""

    def __init__(
        self,
        leaves: dict[Variation, Tensor],
        places: Places,
        estimates: list[tuple[Tensor, Tensor | None]],
    ) -> None:
        self.places = places
        self._leaves = leaves
        self._estimates = estimates
        self.slopes = functools.cache(lambda goal: self._along(estimates[goal][0]))
        self.errors = functools.cache(self._errors)

    def _along(self, value: Tensor) -> list[float]:
        if not value.requires_grad:
            return [0.0] * len(self.places)
        leaves = list(self._leaves.values())
        grads = torch.autograd.grad(value, leaves, retain_graph=True, materialize_grads=True)
        by_variation = dict(zip(self._leaves, grads, strict=True))
        return [(by_variation[varied] * way.change).sum().item() for varied, way in self.places]

    def _errors(self, goal: int) -> list[float]:
        replicates = self._estimates[goal][1]
        if replicates is None:
            return [0.0] * len(self.places)
        each = torch.tensor(
            [self._along(replicate) for replicate in replicates], dtype=torch.float64
        )
        return standard_error(each.T).tolist()


class _Checker:
    def __init__(
        self,
        instance: Instance,
        variations: Variations,
        estimator: Estimator,
        step: float | None,
        tolerance: float | None,
        report: Progress,
    ) -> None:
        self._instance = instance
        self._variations = variations
        self._estimator = estimator
        self._step = step
        self._tolerance = tolerance
        self._report = report
        self._goals = Goals(instance)
        self.notes: list[str] = []
        with torch.no_grad():
            self.base = self._analyzed({})
        ran = METHODS.get(self.base.method, type(estimator))
        self._is_repeatable = ran.is_repeatable
        self._is_sampler = issubclass(ran, Sampler)
        self._plan = self.base._plan if self._is_sampler and self._is_repeatable else None
        if self._plan is not None and not self._is_smooth(self._plan):
            self._plan = self._lengthened(self._plan)

    def _is_smooth(self, plan: Plan) -> bool:
        """Whether an estimate on these samples is smooth in all numbers, unless the model jumps."""
        instance = self._instance
        has_steps = any(marginal.has_jumps for marginal in instance.inputs.marginals.values())
        return plan.conditional and instance.capacities.are_all_smooth and not has_steps

    def _lengthened(self, plan: Plan) -> Plan:
        """Few failures cross a limit within a step, so differences of counts need more samples."""
        instance = self._instance
        count = plan.rounds[-1]
        if instance.is_slow or not instance.evaluator.effort.explores:
            return plan
        times = min(_MORE_SAMPLES, _MOST_VALUES // (count * instance.width))
        return plan.replace(rounds=(*plan.rounds, times * count)) if times > 1 else plan

    def _analyzed(self, values: Mapping[Variation, Tensor]) -> Analysis:
        problem, design = self._variations.changed(values)
        study = self._instance.study
        options: Any = {"seed": study.seed, "device": study.device, "dtype": study.dtype}
        return analyze(problem, self._estimator, design=design, progress=False, **options)

    def _estimates(self, result: Analysis) -> list[Estimate]:
        """Of the modes, their sum and the system."""
        return [*(result.modes[label] for label in self._goals.modes.labels), result.sum, result]

    @torch.no_grad()
    def _probabilities(self, values: Mapping[Variation, Tensor]) -> tuple[Tensor, Tensor]:
        """Of those, by replicate; and the error in each that the replicates do not show."""
        if self._plan is None:
            result = self._analyzed(values)
            estimates = self._estimates(result)
            pf = [_about(estimate.pf, estimate._replicates) for estimate in estimates]
            errors = torch.stack([estimate.stderr for estimate in estimates]).nan_to_num(0.0)
            errors = errors * (not self._is_repeatable)
            errors[-1] += _FEW_SAMPLES * _integration_error(result) * result.pf
            return torch.stack(pf), errors
        problem, design = self._variations.changed(values)
        instance = self._instance.study.of_variant(problem).at(design)
        tally = Simulation.repeat(instance, self._goals, self._plan).tally
        one_sample = torch.where(
            tally.resolved, tally.pf / tally.effective.clamp(min=1), tally.unseen
        )
        return _about(tally.pf, tally.replicates), _FEW_SAMPLES * one_sample

    @functools.cached_property
    def _centre(self) -> tuple[Tensor, Tensor]:
        return self._probabilities({})

    def parameter_rows(self) -> list[Comparison]:
        """A parameter whose gradient is refused has none to check."""
        every = self._variations.of_laws
        try:
            return self.rows(every)
        except GradientError:
            rows = []
        for variation in every:
            try:
                rows += self.rows([variation])
            except GradientError as error:
                self.notes.append(
                    f"The gradient in {variation.directions[0].label} is refused: {error}."
                )
        return rows

    def rows(self, variations: list[Variation]) -> list[Comparison]:
        if not variations:
            return []
        leaves = {varied: varied.value.clone().requires_grad_() for varied in variations}
        result = self._analyzed(leaves)
        estimates = self._estimates(result)
        places = [(varied, direction) for varied in variations for direction in varied.directions]
        goals = [self._goals.system]
        if variations[0].is_design and len(self._goals.modes) > 1:
            goals += [self._goals.sum, *range(self._goals.sum)]

        gradients = _Gradients(leaves, places, [(e.pf, e._replicates) for e in estimates])
        autograd = {goal: gradients.slopes(goal) for goal in goals}
        sharper = self._sharper(leaves, places)
        trials = []
        for done, (variation, direction) in enumerate(places):
            self._report("differences", done, len(places))
            trials.append(self._trials(variation, direction, result))

        def largest(goal: int) -> float:
            """Of the changes that a probability gets from each variable's whole size."""
            found = (of_place[0].differences.slope[goal].mean().item() for of_place in trials)
            both = zip(autograd[goal], found, places, strict=True)
            return max(max(abs(a), abs(b)) * way.size for a, b, (_, way) in both)

        rows = []
        for goal in goals:
            least = max(_LEAST_SCALE * largest(goal), _NEGLIGIBLE * largest(goals[0]))
            for place, (_, direction) in enumerate(places):
                compared = [
                    self._compared(goal, place, found, trial, least / direction.size)
                    for found in ([gradients, *sharper] if goal == goals[0] else [gradients])
                    for trial in trials[place]
                ]
                rows.append(next((row for row in compared if row.error > row.allowed), compared[0]))
        return rows

    def _sharper(self, leaves: dict[Variation, Tensor], places: Places) -> list[_Gradients]:
        """The same gradient on the differences' own samples, if those are more."""
        if self._plan is None or self._plan is self.base._plan:
            return []
        problem, design = self._variations.changed(leaves)
        instance = self._instance.study.of_variant(problem).at(design)
        tally = Simulation.repeat(instance, self._goals, self._plan).final_tally()
        return [_Gradients(leaves, places, list(zip(tally.pf, tally.replicates, strict=True)))]

    def _trials(self, variation: Variation, direction: Direction, result: Analysis) -> list[_Trial]:
        """That over a short step, if the estimate is smooth; and that over a wide one."""
        centre, unseen = self._centre
        system = self._goals.system

        def at(offset: float) -> Tensor:
            return self._probabilities({variation: variation.value + offset * direction.change})[0]

        short = self._short_trial(result)
        given = None if self._step is None else self._step * direction.size
        if given and not short:
            wide = Differences.of(at, centre, given)
        else:
            wide = wide_differences(at, centre, [system], *direction.steps, unseen[system])
        tolerance = self._tolerance or _WIDE_TOLERANCE
        # A mode that changes much faster than the system is far from linear over that step.
        noise = unseen / wide.step + wide.gap.mean(1).abs() / 3
        if short is None:
            return [_Trial(wide, tolerance, noise, is_paired=False)]
        share, usual = short
        close = Differences.of(at, centre, given or share * wide.step)
        return [
            _Trial(close, self._tolerance or usual, close.gap.mean(1).abs(), is_paired=True),
            _Trial(wide, max(tolerance, _WIDE_TOLERANCE), noise, is_paired=False),
        ]

    def _short_trial(self, result: Analysis) -> tuple[float, float] | None:
        """Its step and its tolerance, if the gradient is the very slope of the estimate."""
        instance = self._instance
        plan = result._plan
        if instance.is_rough or not self._is_repeatable:
            return None
        if not self._is_sampler:
            return _SEARCHED if _integration_error(result) < _SMOOTH[1] else None
        assert plan is not None
        return _SMOOTH if self._is_smooth(plan) and plan.roughness in (None, Roughness()) else None

    def _compared(
        self,
        goal: int,
        place: int,
        gradients: _Gradients,
        trial: _Trial,
        least: float,
    ) -> Comparison:
        """The gradient's own `stderr` takes a pass over the samples, so it is the last resort."""
        direction = gradients.places[place][1]
        autograd = gradients.slopes(goal)[place]
        found = trial.differences.slope[goal].mean().item()
        scale = max(abs(autograd), abs(found), least, TINY)
        error = abs(autograd - found) / scale
        allowed = trial.tolerance + trial.allowance(goal) / scale
        if error > allowed and not trial.is_paired:
            allowed = trial.tolerance + trial.allowance(goal, gradients.errors(goal)[place]) / scale
        if trial.kink(goal) > _WIDE_TOLERANCE * scale and goal == self._goals.system:
            note = f"Pf has a kink in {direction.label}, as where modes tie."
            self.notes += [] if note in self.notes else [note]
        return Comparison(
            of=self._goals.label(goal),
            by=direction.label,
            autograd=autograd,
            differences=found,
            error=error,
            allowed=allowed,
        )

"""Method "active": an expensive model's probabilities, from a surrogate that knows its error."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchrel.analysis.active.belief import Belief, by_time
from torchrel.analysis.active.doubt import Doubt
from torchrel.analysis.active.experiment import Knowledge, Nearby, first_runs
from torchrel.analysis.active.learner import Learner
from torchrel.analysis.active.probes import HIDDEN_SHARE
from torchrel.analysis.active.runs import FARTHEST, Columns
from torchrel.analysis.estimator import Estimator, Findings
from torchrel.analysis.goals import Goals
from torchrel.analysis.life import BandedFindings
from torchrel.analysis.sampling.choice import EXPLORING, simulate_cheaply
from torchrel.analysis.sampling.integrand import Integrand, Plan
from torchrel.analysis.sampling.sampler import Request
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.analysis.sampling.tally import NORMAL
from torchrel.analysis.verdicts import is_undecided
from torchrel.checks import between
from torchrel.engine.effort import EXPENSIVE, Effort
from torchrel.engine.instance import Instance
from torchrel.engine.upstream import Refusal
from torchrel.errors import InputError
from torchrel.model.counts import AllowanceSpentError
from torchrel.probability.special import TINY
from torchrel.probability.streams import REPLICATES, Key
from torchrel.surrogates.surrogate import varying

DEFAULT_ERROR = 0.05

_MOST_ENTRIES = 150  # that the model takes; a first design needs a run for each
_MOST_MODES = 200  # each of which has a process of its own
_SAMPLING_ERROR = 0.01  # on the surrogate, at most; and at most this share of the whole error:
_SAMPLING_SHARE = 0.25
_SAMPLING_BUDGET = 2**21
_BAND_SAMPLES = 2**13
_JACKKNIFE_SAMPLES = 2**10  # few will do, as all the surrogates share them
_TIGHTENINGS = 2  # halvings of the error, to reach a verdict
_DESIGN_STEP = 0.05  # of each variable whose gradient is wanted
_LEAST_FALLBACK = 256  # runs, for sampling to be worth a try
_MODES_PLOTTED = 6

_NO_GRADIENT = (
    "a surrogate has no gradient in a tensor that the model closes over; make that a design "
    "variable, or turn off its requires_grad"
)


class Active(Estimator):
    """Active learning of a Gaussian process for each mode, for an expensive model.

    It runs the model where the process may misjudge the most probability, audits the process with
    further runs, and samples it. The interval holds the sampling's error and the surrogate's. Where
    a surrogate does not cope, it samples the model itself.

    Attributes:
        rel_error: the standard error to reach, over Pf; 5% by default.
        max_evaluations: 4,096 by default.
        runs: earlier ones to start from, besides the journal's: a dict of columns, or the path of
            a table, with a column for each input and each mode; with `times`, for each time.
    """

    name = "active"
    is_repeatable = False
    rel_error: float | None = None
    runs: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rel_error is not None:
            self._set(rel_error=between(self.rel_error, "rel_error", 0, 1))

    @property
    def has_set_accuracy(self) -> bool:
        return self.rel_error is not None

    def budget(self, effort: Effort) -> int | None:
        return self.max_evaluations or EXPENSIVE.analysis_budget

    def estimate(self, instance: Instance, goals: Goals, key: Key) -> Findings:
        budget = instance.study.counts.left if self.runs is None else math.inf
        if reason := obstacle(instance, budget):
            raise InputError(f"method 'active' cannot be used, as {reason}; use method 'auto'")
        rel_error = self.rel_error or DEFAULT_ERROR
        with torch.no_grad():
            fixed = instance.detached()
            nearby = _moving(instance) if instance.has_gradient else None
            learner = self._learner(fixed, key, nearby)
        found = None
        try:
            with torch.no_grad():
                learner.begin(fixed, nearby)
            for _ in range(1 + _TIGHTENINGS):
                with torch.no_grad():
                    doubt = learner.learn(fixed, goals, band_width(rel_error))
                if doubt is None:
                    return found or _by_sampling(learner, instance, goals, key, rel_error)
                found = on_surrogate(learner, instance, goals, key, doubt, rel_error)
                if not (goals.decides and is_undecided(goals, found)):
                    break
                rel_error /= 2
        except AllowanceSpentError:
            if not learner.known.history:
                raise
            if found is None or learner.known.surprises > found.diagnostics["surprises"]:
                return _unfinished(learner, instance, goals, key, "the budget ran out")
        assert found is not None
        return found

    def _learner(self, instance: Instance, key: Key, nearby: Nearby | None) -> Learner:
        if isinstance(self.runs, Knowledge):  # an optimization's, whose design is to be checked
            known = dataclasses.replace(self.runs, history=[], audited=0, surprises=0)
            known.has_probed_gaps = False
            return Learner(instance, key, known, nearby)
        learner = Learner(instance, key, None, nearby)
        if self.runs is not None:
            learner.adopt(learner.columns.of_table(self.runs))
        return learner


def band_width(rel_error: float) -> float:
    """The share of a 95% interval that the sampling on the surrogate leaves to its band."""
    return float(NORMAL * rel_error * (1 - _SAMPLING_SHARE**2) ** 0.5)


def obstacle(instance: Instance, budget: float) -> str | None:
    """Why a surrogate cannot serve, if it cannot."""
    with torch.no_grad():
        columns = Columns(instance)
        # Far out, so that a rare count varies too.
        corners = instance.study.tensor([[-FARTHEST], [FARTHEST]]).expand(2, instance.inputs.dims)
        entries = int(varying(columns.at(instance, corners)).sum()) if columns.random else 0
    if not entries:
        return "the model takes no random input"
    if instance.has_gradient:
        entries += columns.design_size
    if entries > _MOST_ENTRIES:
        return f"the model takes {entries} numbers, and a surrogate at most {_MOST_ENTRIES}"
    if len(instance.modes) > _MOST_MODES:
        return f"the model has {len(instance.modes)} modes, and a surrogate at most {_MOST_MODES}"
    needed = first_runs(entries) + instance.evaluator.workers
    if budget < needed:
        return f"its first runs alone need a max_evaluations of over {needed}"
    return None


def _moving(instance: Instance) -> Nearby:
    """Small moves of the variables that need a gradient."""
    variables = instance.study.problem.design
    moves = [name for name, value in instance.design.items() if value.requires_grad]

    def nearby(centre: Instance, steps: Tensor) -> Instance:
        design = dict(centre.design)
        parts = steps.split([value.numel() for value in design.values()])
        for (name, value), step in zip(centre.design.items(), parts, strict=True):
            if name in moves:
                size = torch.where(value == 0, 1.0, value.abs())
                moved = value + _DESIGN_STEP * size * step.reshape(value.shape)
                low = variables[name].low.to(value).minimum(value)
                high = variables[name].high.to(value).maximum(value)
                design[name] = moved.clamp(low, high)
        return Instance(centre.study, design)

    return nearby


def _simulated(
    belief: Belief, instance: Instance, goals: Goals, key: Key, rel_error: float
) -> Simulation:
    """The surrogate, sampled as a cheap model would be."""
    error = min(_SAMPLING_ERROR, _SAMPLING_SHARE * rel_error)
    request = Request(key=key, rel_error=error, budget=_SAMPLING_BUDGET, most_plain=EXPLORING)
    return simulate_cheaply(instance.in_study(belief.study(instance.study)), goals, request)


def on_surrogate(
    learner: Learner, instance: Instance, goals: Goals, key: Key, doubt: Doubt, rel_error: float
) -> Findings:
    """The surrogate's probabilities, with its band added to their errors."""
    belief = learner.belief
    simulation = _simulated(belief, instance, goals, key, rel_error)
    found = simulation.findings(rel_error)
    if closed_over := learner.columns.closed_over:
        found = dataclasses.replace(found, pf=found.pf + Refusal.apply(_NO_GRADIENT, *closed_over))
    if found.replicates is not None and found.replicates.requires_grad:
        errors = _gradient_errors(belief, instance, goals, simulation.plan)
        found = dataclasses.replace(found, replicates=found.replicates + errors)
    pf = found.pf.detach()
    with torch.no_grad():
        ends = [belief.band_instance(instance.detached(), side) for side in (-1.0, 0.0, 1.0)]
        below, above = _band(ends, goals, simulation.plan, pf, doubt)
    if learner.known.failed_probes is not None:
        above = above + HIDDEN_SHARE * pf
    low = pf - torch.hypot(pf - found.interval[:, 0], below)
    high = pf + torch.hypot(found.interval[:, 1] - pf, above)
    known = learner.known
    notes = [
        f"Pf rests on a surrogate of {len(known.runs)} true runs, of which {known.audited} tested "
        "it near the limit and where it expects no failure. The interval includes its error."
    ]
    if known.failed_probes is not None:
        notes.append(
            f"The model failed at {len(known.failed_probes)} of those, far out. The interval "
            "allows for that, as failure."
        )
    if learner.columns.has_refused_table:
        notes.append("The earlier runs were not used, as they lack the outputs at each time.")
    # That the sampler chose its way is of no interest here; its warnings are.
    notes += found.notes[1:]
    banded = BandedFindings(**vars(found), _on_surrogate=found, _ends=ends)
    return dataclasses.replace(
        banded,
        method=Active.name,
        stderr=torch.hypot(found.stderr, torch.maximum(below, above) / NORMAL),
        interval=torch.stack([low.clamp(min=0), high.minimum(goals.ceilings(high))], -1),
        surrogate=belief.surrogate(),
        _samples=None,
        diagnostics=_diagnostics(learner, goals, pf) | {"sampled_by": found.method},
        notes=tuple(notes),
    )


def _band(
    ends: list[Instance], goals: Goals, plan: Plan, pf: Tensor, doubt: Doubt
) -> tuple[Tensor, Tensor]:
    """How far below and above each probability the ends of the surrogate's band put it.

    The estimate's own samples tell for every goal. For the goals of interest, the `doubt` also
    knows the regions that only the pessimistic end has.
    """
    plan = plan.replace(points="sobol", rounds=(_BAND_SAMPLES,))
    sampled = torch.stack([Simulation.repeat(end, goals, plan).tally.pf for end in ends])
    scale = torch.where(sampled[1] > 0, pf / sampled[1].clamp(min=TINY), 1.0)
    below = (sampled[1] - sampled.amin(0)) * scale
    above = (sampled.amax(0) - sampled[1]) * scale
    for goal, rough in doubt.pf.items():
        ratio = pf[goal] / rough if rough and pf[goal] else 1.0
        below[goal] = max(below[goal].item(), float(ratio * (rough - doubt.low[goal])))
        above[goal] = max(above[goal].item(), float(ratio * (doubt.high[goal] - rough)))
    return below, above


def _gradient_errors(belief: Belief, instance: Instance, goals: Goals, plan: Plan) -> Tensor:
    """Zeros [goals, replicates], whose gradients add the surrogate's error to the replicates'.

    It is the grouped jackknife: each replicate has a surrogate that lacks one of G groups of the
    runs. G - 1 times its difference from their mean has the scatter of one replicate.
    """
    plan = plan.replace(points="sobol", rounds=(_JACKKNIFE_SAMPLES,), compile=False)
    groups = torch.arange(len(belief.runs), device=instance.device) % REPLICATES
    estimates = []
    for group in range(REPLICATES):
        with torch.no_grad():
            study = belief.without(instance.detached(), groups == group).study(instance.study)
        estimates.append(Simulation.repeat(instance.in_study(study), goals, plan).tally.pf)
    pf = torch.stack(estimates, 1)
    errors = (REPLICATES - 1) * (pf - pf.mean(1, keepdim=True))
    return errors - errors.detach()


def _diagnostics(learner: Learner, goals: Goals, pf: Tensor) -> dict[str, Any]:
    """Plain data for the report, with the likeliest modes' runs beside their predictions."""
    belief = learner.belief
    sign = belief.surrogate().sign
    left_out = {}
    for mode in pf[: goals.sum].argsort(descending=True)[:_MODES_PLOTTED].tolist():
        regression = belief.regressions[mode]
        left_out[goals.label(mode)] = {
            "true": (sign * by_time(regression.data.values).amax(1)).tolist(),
            "predicted": (sign * by_time(regression.left_out[0]).amax(1)).tolist(),
        }
    known = learner.known
    return {
        "runs": len(known.runs),
        "audit_runs": known.audited,
        "surprises": known.surprises,
        "learning": [list(step) for step in known.history],
        "left_out": left_out,
    }


def _unfinished(
    learner: Learner, instance: Instance, goals: Goals, key: Key, reason: str
) -> Findings:
    with torch.no_grad():
        doubt = learner.doubt(instance.detached(), goals)
    found = on_surrogate(learner, instance, goals, key, doubt, DEFAULT_ERROR)
    warning = (
        f"The surrogate was not confirmed, as {reason}, so Pf may lie outside its interval; raise "
        "max_evaluations."
    )
    return dataclasses.replace(
        found, converged=False, is_in_doubt=True, notes=(*found.notes, warning)
    )


def _by_sampling(
    learner: Learner, instance: Instance, goals: Goals, key: Key, rel_error: float
) -> Findings:
    """True runs, drawn where the surrogate finds failure plausible."""
    counts = instance.study.counts
    runs = len(learner.known.runs)
    if counts.left < _LEAST_FALLBACK:
        return _unfinished(learner, instance, goals, key, f"it does not cope in {runs} runs")
    with torch.no_grad():
        plan = _simulated(learner.belief, instance.detached(), goals, key, 1.0).plan
    plan = plan.replace(points="sobol", key=(*key, 5), rounds=(), remote=())
    simulation = Simulation(
        Integrand(instance, goals, plan), "importance" if plan.proposal else None
    )
    simulation.refine(rel_error, int(counts.left), EXPENSIVE.first_round)
    found = simulation.findings(rel_error)
    reason = (
        f"A surrogate did not cope with this model in {runs} runs, as at a jump or with noise, so "
        "the model itself was sampled, where the surrogate had found failure."
    )
    return dataclasses.replace(
        found,
        diagnostics=found.diagnostics | _diagnostics(learner, goals, found.pf.detach()),
        notes=(reason, *found.notes),
    )

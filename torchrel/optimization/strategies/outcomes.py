"""The strategy for a cost or constraints that ask for `outcome`.

They get it from a quick model that autograd can follow. Sampling scales that model to the true
values at each design from which a step is taken.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array
from torchrel.analysis.outcome import Outcome, moments, usual_parts
from torchrel.engine.instance import Instance
from torchrel.guidance import guiding
from torchrel.optimization.drivers.program import MANY_VARIABLES
from torchrel.optimization.run import Run
from torchrel.optimization.strategies.assessor import AssessingStrategy, assess, fine_error
from torchrel.optimization.strategies.layout.cloud import Cloud, suits_cloud
from torchrel.optimization.strategies.layout.planes import Planes
from torchrel.optimization.strategies.successive import Local, successive
from torchrel.probability.special import TINY
from torchrel.probability.streams import REPLICATES

_TOLERANCE = 3e-4  # of the cost
_REACH = 0.7  # of a step on samples that surround the origin
_WEIGHTED_REACH = 0.15  # and on those of importance sampling, which are local
_ROUGH = 0.01  # a change in cost above which the quick model needs no correction
_MATTERS = 1e-3  # of the cost: a probability that adds less need not be accurate
_MOMENT_SAMPLES = (32, 1024)  # the fewest and the most
_MOMENT_VALUES = 2**21
_MORE_MOMENTS = 32  # times as many, to correct those
_LAYOUT_ROUNDS = 3
_LAYOUT_ERROR = 0.1  # before the last stage


class OutcomeStrategy(AssessingStrategy):
    """Least expected cost, the safest design within a budget, and robust design."""

    name = "outcome"
    takes_outcome = True
    tolerance: float | None = _TOLERANCE

    def solve(self, run: Run, z: Array) -> Array:
        model = _Model(self, run, z)
        if not (model.is_mesh or run.first.is_slow):
            return successive(run, self, z, model.local, _REACH)
        for number in range(_LAYOUT_ROUNDS if run.final else 1):
            model.calibrate(z, 0.0, fine_error(run.first, run.goals) if number else _LAYOUT_ERROR)
            with guiding(model.is_mesh):
                solution = run.minimize(
                    model.slacks,
                    z,
                    recorded=True,
                    on_iterate=model.follow,
                    drifting=len(run.goals.limits) if model.is_mesh else None,
                    is_near=number > 1,
                )
            z = run.accept(solution)
        return z

    def among_choices(self, run: Run, search: Callable[[Array], Array], z: Array) -> Array:
        model = _Model(self, run, z)
        if model.has_wide_cloud:
            model.calibrate(z, np.inf, _ROUGH, keeps_cloud=True)
        else:
            model.calibrate(z, np.inf, 0.0)
        return search(z)


class _Model:
    def __init__(self, method: OutcomeStrategy, run: Run, z: Array) -> None:
        self._method = method
        self._run = run
        self.is_mesh = len(run.space) > MANY_VARIABLES
        self.has_wide_cloud = suits_cloud(run)
        first = run.first
        self._source: Cloud | Planes | None = None
        if self.has_wide_cloud:
            self._source = Cloud.wide(run, is_exact=not self.is_mesh)
        elif self.is_mesh or first.is_slow:
            self._source = Planes(run, is_single_loop=self.is_mesh)
        fewest, most = _MOMENT_SAMPLES
        affordable = fewest if first.is_slow else _MOMENT_VALUES // first.width
        self._count = REPLICATES * (min(max(affordable, fewest), most) // REPLICATES)
        self._factors = run.study.tensor(np.ones(len(run.goals)))
        self._offsets: Tensor | float = 0.0
        self._stretches: Tensor | float = 1.0
        self._last: tuple[Instance, Tensor] | None = None
        self._needs_moments = False
        self._find_needs(z)
        run.study.outcome_of = self._outcome
        if isinstance(self._source, Planes) and self._needs_pf:
            self._source.begin(z)

    @property
    def _needs_pf(self) -> bool:
        return bool(self._run.goals.of_interest)

    def _find_needs(self, z: Array) -> None:
        """From the slopes of the cost and the constraints in the parts of an outcome."""
        run = self._run
        with torch.no_grad():
            parts = [part.clone() for part in usual_parts(run.instance(z), run.goals)]
        with torch.enable_grad():
            pf, mean, std = (part.requires_grad_() for part in parts)
            instance = run.instance(z).with_outcome(Outcome.of(run.goals, pf, mean, std))
            cost = instance.cost()
            others = sum((part.abs().sum() for part in instance.constraints().values()), 0 * cost)
            of_cost, of_others = (
                torch.autograd.grad(own + 0 * pf.sum(), parts, retain_graph=True, allow_unused=True)
                for own in (cost, others)
            )
        self._needs_moments = any(own is not None for own in (*of_cost[1:], *of_others[1:]))
        # A cost that is a probability alone says nothing of how small one may be.
        rest = (cost - of_cost[0] @ pf).abs()
        floors = torch.where(of_others[0] != 0, 0.0, _MATTERS * rest / of_cost[0].abs()).tolist()
        wanted = {goal: floor for goal, floor in enumerate(floors) if floor < 1}
        run.goals = run.goals.changed(wanted=wanted)

    def _probabilities(self, instance: Instance) -> Tensor:
        if self._last is None or self._last[0] is not instance:
            assert self._source is not None
            scaled = self._source.probabilities(instance) * self._factors
            self._last = (instance, scaled)
        return self._last[1]

    def _moments(self, instance: Instance, times: int = 1) -> tuple[Tensor, Tensor]:
        mean, std = moments(instance, times * self._count, (self._run.study.seed, 5))
        return mean[:, 0], std[:, 0]

    def _outcome(self, instance: Instance) -> Outcome:
        goals = self._run.goals
        pf = self._run.study.tensor(np.zeros(len(goals)))
        mean = std = pf[: goals.sum]
        if self._needs_pf:
            pf = self._probabilities(instance)
        if self._needs_moments:
            mean, std = self._moments(instance)
        return Outcome.of(goals, pf, mean + self._offsets, std * self._stretches)

    def slacks(self, instance: Instance, z: Tensor) -> Tensor:
        if not self._run.goals.limits:
            return z[:0]
        pf = self._probabilities(instance)
        self._run.believe(pf)
        return self._run.slacks(pf)

    def follow(self) -> None:
        if isinstance(self._source, Planes) and self._needs_pf:
            self._source.follow()

    def local(self, z: Array, moved: float, coarse: float) -> Local:
        is_rough = coarse > _ROUGH and self.has_wide_cloud and self._run.state.plan is None
        with torch.no_grad():
            if is_rough and isinstance(self._source, Cloud):
                self._source.fix_smoothing(self._run.instance(z))
            else:
                self.calibrate(z, moved, coarse)
            slacks = self.slacks(self._run.instance(z), self._run.space.tensor(z))
        is_local = self._needs_pf and not is_rough
        return Local(slacks, self.slacks, _WEIGHTED_REACH if is_local else _REACH)

    @torch.no_grad()
    def calibrate(self, z: Array, moved: float, error: float, keeps_cloud: bool = False) -> None:
        run = self._run
        instance = run.instance(z)
        if self._needs_moments:
            mean, std = self._moments(instance)
            true_mean, true_std = self._moments(
                instance, _MORE_MOMENTS if error < _LAYOUT_ERROR else 1
            )
            self._offsets = true_mean - mean
            self._stretches = true_std / std
        if not self._needs_pf:
            return
        takes_plan = not (self.is_mesh or run.first.is_slow or keeps_cloud)
        error = max(error, fine_error(instance, run.goals))
        simulation = assess(
            run,
            self._method.estimator,
            instance,
            run.goals,
            moved,
            error,
            repeatable=takes_plan,
            extends=True,
        )
        if takes_plan:
            self._source = Cloud.of_plan(run, simulation.integrand)
        assert self._source is not None
        if isinstance(self._source, Cloud) and not self.is_mesh:
            self._source.fix_smoothing(instance)
        quick = self._source.probabilities(instance)
        tally = simulation.tally
        self._factors = torch.where(tally.resolved & (quick > TINY), tally.pf / quick, 1.0)
        self._last = None

"""Optimization with an equivalent standard deviation (Lee, Choi and Gorsich 2011)."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array
from torchrel.analysis.goals import Limit
from torchrel.analysis.inverse.inflation import Inflation
from torchrel.analysis.inverse.quantiles import goal_samples, order_statistic, smooth_quantile
from torchrel.analysis.sampling.exploring.levels import spread_of
from torchrel.analysis.sampling.integrand import Draw, Integrand, Plan
from torchrel.checks import between, whole_number
from torchrel.engine.altered import Inflated
from torchrel.engine.instance import Instance
from torchrel.errors import InputError
from torchrel.optimization.assessor import IterativeStrategy
from torchrel.optimization.run import Run, Strategy
from torchrel.optimization.strategies.successive import Local, successive
from torchrel.probability.special import beta_of
from torchrel.probability.streams import Use

_FAILURES = 600  # expected at the inflated target, by default
_KEPT = 5  # times as many of the worst samples are kept
_FEWEST_KEPT = 64
_FAILURES_A_PAIR = 0.02  # as a share of those, for each pair of design variables
_GAIN = 10
_LIFTED_TO = 3e-4  # the least inflated target, by default
_LIFTED_AT_MOST = 0.02
_LARGEST_TARGET = 0.15  # once inflated; the fit is one of tails
_BINDING = 0.3  # a shift, in deviations, below which a target has a say in δ
_GAIN_TOLERANCE = 1.5  # the factor by which the gain may be off before δ is changed
_LEAST_PROGRESS = 0.3  # of the wanted gain's logarithm, which limits a change in δ
_UPDATES = 3
_REACH = 0.3  # over which the kept samples stay the worst


@dataclass
class _Inflation:
    delta: float
    updates: int = 0

    def aim_at(self, gain: float, reached: float) -> None:
        """Change δ if the gain that it `reached` is far from the one wanted."""
        is_near = gain / _GAIN_TOLERANCE < reached < gain * _GAIN_TOLERANCE
        if gain > 1 and self.updates < _UPDATES and not is_near:
            wanted = math.log(gain)
            self.delta **= wanted / max(math.log(reached), _LEAST_PROGRESS * wanted)
            self.updates += 1


class Esd(IterativeStrategy):
    """Plain sampling of a problem with δ times the scatter and `gain` times the target.

    At each design the limit state is shifted until it fails with the inflated target, which gives
    the fit of Pf(δ) enough failures, and the shift must then vanish (equations 33 to 37). All the
    targets share one δ, but each has the inflated value that its own fit calls equivalent. The
    design carries the error of that fit, which grows with `gain`.

    Attributes:
        gain: by default 10, or as much as lifts the smallest target to 3e-4.
        exempt: the random inputs, and the modes' capacities, that keep their deviations.
        samples: at each design; by default enough for 600 failures. The largest target limits
            the gain, so targets of very unequal sizes can take 10⁸.
    """

    name = "esd"
    gain: float | None = None
    exempt: Collection[str] = ()
    samples: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            gain=None if self.gain is None else between(self.gain, "gain", 1 - 1e-9),
            exempt=(self.exempt,) if isinstance(self.exempt, str) else tuple(self.exempt),
            samples=None if self.samples is None else whole_number(self.samples, "samples", 1024),
        )

    def suited_to(self, run: Run) -> Strategy:
        Inflated(run.first, 1.0, self.exempt).warm()
        run.note("The targets were met through a fitted model; only the check can verify them.")
        return self

    def solve(self, run: Run, z: Array) -> Array:
        targets = [limit.pf or 0.0 for limit in run.goals.limits]
        wanted = max(_GAIN, _LIFTED_TO / min(targets))
        gain = self.gain or max(1.0, min(wanted, _LIFTED_AT_MOST / max(targets)))
        if gain * max(targets) > _LARGEST_TARGET:
            raise InputError(
                "method 'esd' is for small targets; lower gain, or use method 'sampling'"
            )
        failures = _FAILURES * max(1, _FAILURES_A_PAIR * len(run.space) ** 2)
        count = self.samples or 2 ** math.ceil(math.log2(failures / (gain * min(targets))))
        plan = Plan(
            conditional=False, points="sobol", key=(run.study.seed, Use.ESTIMATE), rounds=(count,)
        )
        plain, inflated = beta_of(run.study.tensor([min(targets), gain * min(targets)])).tolist()
        memory = run.remembered("esd", _Inflation(plain / inflated))

        def model_at(z: Array, moved: float, coarse: float) -> Local:
            with torch.no_grad():
                instance = run.instance(z)
                delta = memory.delta
                tails = _tails(run, Inflated(instance, delta, self.exempt), plan, gain)
            run.assessed()
            fits = [tail.equivalent(run, instance, delta, self.exempt) for tail in tails]

            def constraints(instance: Instance, z: Tensor) -> Tensor:
                inflated = Inflated(instance, delta, self.exempt)
                return torch.stack(
                    [
                        smooth_quantile(*tail.samples(run, inflated), pf)
                        for tail, pf in zip(tails, fits, strict=True)
                    ]
                )

            with torch.no_grad():
                shifts = constraints(instance, run.space.tensor(z))
            reached = [
                pf / (tail.limit.pf or 1)
                for tail, pf, shift in zip(tails, fits, shifts, strict=True)
                if shift < _BINDING
            ]
            if reached:
                memory.aim_at(gain, min(reached))
            return Local(shifts, constraints)

        z = successive(run, self, z, model_at, reach=_REACH)
        run.note(
            f"The deviations were inflated by {memory.delta:.3f}, for a gain of about {gain:.3g}."
        )
        return z


@dataclass(frozen=True)
class _Tail:
    """The worst samples for one limit, out of `count`."""

    limit: Limit
    u: Tensor
    scale: Tensor
    plan: Plan

    def samples(self, run: Run, instance: Instance) -> tuple[Tensor, Tensor]:
        weights = self.u.new_full((len(self.u),), 1 / self.plan.rounds[-1])
        return goal_samples(
            run.goals, self.limit.goal, instance.margins(self.u) / self.scale, weights
        )

    def equivalent(
        self, run: Run, instance: Instance, delta: float, exempt: Collection[str]
    ) -> float:
        """The probability at the inflation `delta` that matches the limit's own at none."""
        most = len(self.u) / self.plan.rounds[-1] / 2
        pf = 2 * most / _KEPT
        goals = run.goals.changed(limits=[self.limit])
        with torch.no_grad():
            samples = self.samples(run, Inflated(instance, delta, exempt))
        for _ in range(2):
            at, other = (run.study.tensor(value).requires_grad_() for value in (delta, 1.0))
            shifted = Inflated(
                Instance(run.study, instance.design),
                at,
                exempt,
                other,
                order_statistic(*samples, pf) * self.scale,
            )
            values, _ = Integrand(shifted, goals, self.plan).values(
                Draw(self.u, samples[1][: len(self.u)])
            )
            model = Inflation.fit(values[self.limit.goal].sum(), at, other)
            if model is not None:
                pf = min(most, (self.limit.pf or 0.0) * model.current / model.pf(1 / delta))
        return pf


def _tails(run: Run, instance: Instance, plan: Plan, gain: float) -> list[_Tail]:
    """Stream the samples, keeping for each limit those nearest to failure."""
    limits = run.goals.limits
    scale = None
    done = 0
    kept: list[tuple[Tensor, Tensor]] = [
        (run.study.tensor([]), run.study.tensor([]).reshape(0, instance.dims))
    ] * len(limits)
    for draw in Integrand(instance, run.goals, plan).draws(plan.rounds[-1]):
        u = draw.normal
        found = instance.margins(u)
        done = done + len(u)
        run.study.progress("samples", done, plan.rounds[-1])
        scale = spread_of(found)[:, None] if scale is None else scale
        for number, limit in enumerate(limits):
            size = max(_FEWEST_KEPT, math.ceil(_KEPT * gain * (limit.pf or 0.0) * plan.rounds[-1]))
            score = run.goals.gate(limit.goal).margin(found / scale)
            (scores, points) = kept[number]
            new = score < (scores[-1] if len(scores) == size else math.inf)
            scores, order = torch.cat([scores, score[new]]).sort()
            kept[number] = scores[:size], torch.cat([points, u[new]])[order[:size]]
    assert scale is not None
    return [
        _Tail(limit, points, scale, plan) for limit, (_, points) in zip(limits, kept, strict=True)
    ]

"""Line sampling (Koutsourelakis, Pradlwarter and Schuëller 2004), for models that are slow.

A sample is a line along a design point's direction α. If it enters the mode's failure at the
distance c, it stands for the probability Φ(-c), which varies little from line to line however many
the inputs are. One more point, drawn beyond c, tells which other modes and events fail with it.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.design_points import distinct
from torchrel.analysis.first_order.form import require_smooth
from torchrel.analysis.first_order.mirrors import mirror_starts
from torchrel.analysis.first_order.search import HORIZON, Points, nearest_failure, started
from torchrel.analysis.first_order.surfaces import Surfaces, array, in_joint_space
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.audit import Audit
from torchrel.analysis.sampling.exploring.levels import Walker, descend, spread_of
from torchrel.analysis.sampling.exploring.regions import events_to_explore
from torchrel.analysis.sampling.exploring.scout import CHAIN, SubsetEstimate
from torchrel.analysis.sampling.integrand import Draw, Integrand, Plan
from torchrel.analysis.sampling.sampler import Request, Sampler
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.engine.accumulate import Chunk
from torchrel.engine.instance import Instance
from torchrel.engine.upstream import leaves_of
from torchrel.errors import InputError
from torchrel.model.events import Gate
from torchrel.probability.special import (
    TINY,
    beta_of,
    normal_cdf,
    normal_from_uniform,
    normal_log_pdf,
)
from torchrel.probability.streams import Key, PaddedStream, Part, generator

_FIRST_LINES = 128
_FEWEST_LINES = 48
_ROUGH = 0.1  # a relative error for which those will do, in a search
_RUNS_A_LINE = 4
_TOLERANCE = 0.02  # of the searches for directions, which need not be exact
_SEARCH_STEPS = 12
_APART = 0.7  # design points nearer than this are served by the same lines
_LEAST_SHARE = 0.1  # of the lines, spread over all the directions

_ROOT = 0.003  # a step in c that is 1% in Pf; and a product of two, of which a secant leaves a part
_LONGEST_LAST = 0.05
_LONGEST_STEP = 1.5
_ROOT_STEPS = 24
_FARTHEST = 6.0  # from β, where a line holds nothing or everything

_LEVEL = 300  # points in a level of the auditing subset simulation
_DEEPEST = 0.01  # of the probability or its target, where that simulation ends
_INSIDE = 1.5  # a failure this far inside every plane belongs to no known region
_AUDITS = 3  # each but the last may add the regions that it finds
_NEW_STARTS = 3


class LineSampling(Sampler):
    """Pf = mean Φ(-c), over lines through each design point's region. It is for series systems.

    A few hundred lines of about four runs each are usually enough. Its gradient is that of c.

    Attributes:
        explore: whether to audit the lines by a subset simulation, at some 1,500 runs.
    """

    name = "line"
    is_repeatable = False
    integrates_capacity = False
    explore: bool = True

    def simulate(self, instance: Instance, goals: Goals, request: Request) -> Simulation:
        if not suits_lines(goals):
            raise InputError("method 'line' is for modes in series; use method 'auto'")
        require_smooth(instance, self.name)
        counts = instance.study.counts
        last = counts.evaluations + request.budget
        fixed = instance.for_search()
        surfaces = dataclasses.replace(Surfaces.of(fixed), tolerance=_TOLERANCE)
        modes = np.arange(len(goals.modes))
        with torch.no_grad():
            points = _searched(surfaces, np.zeros((len(modes), surfaces.dims)), modes)
            points = _joined(points, _searched(surfaces, *mirror_starts(fixed, surfaces, points)))
        if not len(points):
            raise InputError("method 'line' found no slope toward failure; use method 'auto'")

        for attempt in range(_AUDITS):
            plan = Plan(conditional=False, points="sobol", key=(*request.key, attempt))
            integrand = _Lines(instance, goals, plan, _TangentPlanes.of(instance, goals, points))
            simulation = Simulation(integrand, self.name)
            simulation.is_repeatable = False
            simulation.diagnostics["directions"] = len(points)
            is_rough = (request.rel_error or 0) >= _ROUGH
            simulation.begin(_FEWEST_LINES if is_rough else _FIRST_LINES)
            if not (self.explore and goals.with_system):  # an optimization's check will audit
                simulation.is_unexplored = True
                break
            with torch.no_grad():
                strays = _audit(simulation, integrand.planes, fixed, plan.key)
                if not simulation.missed(request.rel_error) or attempt == _AUDITS - 1:
                    break
                more = _joined(points, _near_failures(fixed, surfaces, strays))
            if len(more) == len(points):
                break
            points = more
        if not (simulation.missed(request.rel_error) or (is_rough and not goals.with_system)):
            most = simulation.count + (last - counts.evaluations) // _RUNS_A_LINE
            simulation.refine(request.rel_error, most, _FIRST_LINES)
        return simulation


def suits_lines(goals: Goals) -> bool:
    is_series = all(goals.gate(goal).is_union for goal in goals.of_interest)
    return is_series and not goals.needs_survival


def _searched(surfaces: Surfaces, u: np.ndarray, modes: np.ndarray) -> Points:
    """A search that stops short, as on a kink, still gives a direction."""
    if not len(u):
        return Points.none(surfaces.dims)
    points = nearest_failure(surfaces, started(surfaces, u, modes), _SEARCH_STEPS)
    return points[np.isfinite(points.g + points.slope) & (points.slope > 0)]


def _joined(points: Points, more: Points) -> Points:
    both = points + more
    return both[np.array(distinct(both, _APART), dtype=np.intp)]


def _near_failures(instance: Instance, surfaces: Surfaces, strays: Tensor) -> Points:
    u = strays[:: 1 + len(strays) // _NEW_STARTS]
    if not len(u):
        return Points.none(surfaces.dims)
    modes = instance.margins_or_failure(u).argmin(0)
    inputs = instance.inputs.dims
    capacity = instance.capacities.by_mode(u[:, inputs:]).gather(0, modes[None]).T
    starts = torch.cat([u[:, :inputs], capacity], 1)[:, : surfaces.dims]
    return _searched(surfaces, array(starts), modes.cpu().numpy())


@dataclass(frozen=True)
class _TangentPlanes:
    """The design points' tangent planes in the joint space, with their shares of the lines."""

    modes: Tensor
    alpha: Tensor
    beta: Tensor
    slope: Tensor
    shares: Tensor

    @staticmethod
    def of(instance: Instance, goals: Goals, points: Points) -> "_TangentPlanes":
        tensor = instance.study.tensor
        modes = torch.from_numpy(points.which).to(instance.device)
        beta = tensor(points.beta)
        shares = torch.full_like(beta, _LEAST_SHARE / len(beta))
        for goal, target in goals.of_interest.items():
            is_member = tensor(np.isin(points.which, list(goals.gate(goal).modes())))
            p_planes = normal_cdf(-beta) * is_member
            shares += p_planes / max(p_planes.sum().item(), target, TINY)
        alpha = in_joint_space(instance, tensor(points.alpha), points.which)
        return _TangentPlanes(modes, alpha, beta, tensor(points.slope), shares / shares.sum())

    def owns(self, planes: Tensor, u: Tensor) -> Tensor:
        """Whether each point lies farther beyond its plane than beyond any other of that mode."""
        is_rival = self.modes[planes, None] == self.modes
        return torch.where(is_rival, u @ self.alpha.T - self.beta, -math.inf).argmax(1) == planes


class _Lines(Integrand):
    has_points = False
    runs_a_sample = _RUNS_A_LINE
    follows_jumps = False

    def __init__(
        self, instance: Instance, goals: Goals, plan: Plan, planes: _TangentPlanes
    ) -> None:
        super().__init__(instance, goals, plan)
        self.planes = planes
        # Two more coordinates pick the plane, and the point beyond c.
        self.stream = PaddedStream(2 + self.dims, plan.key, instance.device)
        self._fixed = instance.for_search()
        self._may_need_gradient = True

    @property
    def largest_weight(self) -> float:
        """Of a line that fails a deviation sooner than its plane."""
        return float((normal_cdf(1 - self.planes.beta) / self.planes.shares).max())

    def draw(self, chunk: Chunk) -> Draw:
        return Draw(self.stream.points(*chunk))

    def _lines(self, draw: Draw) -> tuple[Tensor, Tensor]:
        """Each line's plane, and its point that is nearest to the origin."""
        plane = torch.bucketize(draw.points[:, 0].contiguous(), self.planes.shares.cumsum(0)[:-1])
        alpha = self.planes.alpha[plane]
        z = normal_from_uniform(draw.points[:, 2:])
        return plane, z - (z * alpha).sum(1, keepdim=True) * alpha

    def failures(self, count: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Points a deviation beyond the planes, which take no runs."""
        plane, base = self._lines(self.draw((0, count)))
        yield (
            base + (self.planes.beta[plane, None] + 1) * self.planes.alpha[plane],
            base.new_ones(count),
        )

    def _values(self, draw: Draw) -> tuple[Tensor, Tensor]:
        planes = self.planes
        goals = self.goals
        plane, base = self._lines(draw)
        alpha = planes.alpha[plane]
        is_mode = torch.arange(goals.sum, device=base.device)[:, None] == planes.modes[plane]
        with torch.no_grad():
            c = self._crossings(plane, base)
            tail = normal_cdf(-c)
            beyond = base + beta_of((tail * draw.points[:, 1]).clamp(min=TINY))[:, None] * alpha
            margins = self._fixed.margins(beyond)
            failed = goals.from_margins(margins)
            hits = failed[: goals.sum] * is_mode * planes.owns(plane, beyond)
            # Each failing mode's lines reach that point, so they share an event's failure there.
            sharers = failed[planes.modes.unique()].sum(0).clamp(min=1)
            values = tail * goals.joined(hits, failed[goals.system :] * hits.sum(0) / sharers)
        if torch.is_grad_enabled() and self._may_need_gradient:
            values = values + self._movement(plane, base, c, is_mode)
        return values / planes.shares[plane], margins.new_zeros(1, len(base))

    def _crossings(self, plane: Tensor, base: Tensor) -> Tensor:
        """By the secant method, within a bracket once there is one."""
        planes = self.planes
        beta = planes.beta[plane]
        c = beta.clone()
        slope = planes.slope[plane]
        safe = torch.full_like(c, -math.inf)
        failing = torch.full_like(c, math.inf)
        last_c = torch.full_like(c, math.nan)
        last_g = last_c.clone()
        going = torch.arange(len(c), device=c.device)
        for _ in range(_ROOT_STEPS):
            at = c[going]
            u = base[going] + at[:, None] * planes.alpha[plane[going]]
            g = self._fixed.margins_or_failure(u).gather(0, planes.modes[plane[going]][None])[0]
            secant = (last_g[going] - g) / (at - last_c[going])
            slope[going] = torch.where((secant > 0) & secant.isfinite(), secant, slope[going])
            low = safe[going] = torch.where(g > 0, at, safe[going])
            high = failing[going] = torch.where(g > 0, failing[going], at)
            trial = at + (g / slope[going]).clamp(-_LONGEST_STEP, _LONGEST_STEP)
            trial = torch.where((trial >= low) & (trial <= high), trial, (low + high) / 2)
            step = (trial - at).abs()
            is_found = (step < _ROOT) | (
                (step < _LONGEST_LAST) & (step * (at - last_c[going]).abs() < _ROOT) & (secant > 0)
            )
            last_c[going] = at
            last_g[going] = g
            c[going] = trial
            going = going[~is_found & ((trial - beta[going]).abs() < _FARTHEST)]
            if not len(going):
                break
        return c

    def _movement(self, plane: Tensor, base: Tensor, c: Tensor, is_mode: Tensor) -> Tensor:
        """Zeros with the gradient -φ(c) dc, for the goals that the mode's failure decides."""
        along = c.clamp(-HORIZON, HORIZON).requires_grad_()  # where φ(c) is 0 in any case
        u = base + along[:, None] * self.planes.alpha[plane]
        margins = self.instance.margins(u)
        g = torch.where(is_mode, margins, 0.0).sum(0)
        if not any(leaf is not along for leaf in leaves_of(g)):
            self._may_need_gradient = False
            return c.new_zeros(())
        (slope,) = torch.autograd.grad(g.sum(), along, retain_graph=True)
        with torch.no_grad():
            is_crossing = (slope < 0) & ((c - self.planes.beta[plane]).abs() < _FARTHEST)
            rate = torch.where(
                is_crossing & self.planes.owns(plane, u), normal_log_pdf(c).exp() / slope, 0.0
            )
        return self._shares(margins.detach(), is_mode) * rate * (g - g.detach())

    def _shares(self, margins: Tensor, is_mode: Tensor) -> Tensor:
        """Each goal's part [goals, n] in the crossing of a line's mode. Tied modes share it.

        The margins are compared as distances, and from the mode's own, which is not quite 0.
        """
        slopes = margins.new_ones(len(margins)).scatter_reduce(
            0, self.planes.modes, self.planes.slope, "amax", include_self=False
        )
        distances = margins / slopes[:, None]
        distances = distances - torch.where(is_mode, distances, 0.0).sum(0)
        distances.requires_grad_()
        events = []
        for gate in self.goals.gates:
            margin = gate.margin(distances, self.instance.tie)
            (parts,) = torch.autograd.grad(margin.sum(), distances)
            events.append((parts * is_mode).sum(0))
        return self.goals.joined(is_mode.double(), torch.stack(events))


def _audit(simulation: Simulation, planes: _TangentPlanes, instance: Instance, key: Key) -> Tensor:
    """Test the lines against typical failures. Returns those that no plane accounts for."""
    pf = simulation.tally.pf.tolist()
    strays = []
    for goal, (gate, target) in events_to_explore(simulation.goals).items():
        descent = _descent(
            instance, gate, _DEEPEST * max(pf[goal], target, TINY), (*key, Part.EXPLORING, goal)
        )
        members = np.isin(array(planes.modes), list(gate.modes())).nonzero()[0].tolist()
        # Curvature can bring a region far nearer than its plane.
        nearest = planes.beta.clamp(max=beta_of(planes.beta.new_tensor(min(pf[goal], 1.0))).item())
        depths = (nearest - descent.failures @ planes.alpha.T)[:, members]
        is_stray = (depths > _INSIDE).all(1)
        simulation.audits[goal] = Audit(descent.probability, torch.where(is_stray, math.inf, 0.0))
        strays.append(descent.failures[is_stray])
    return torch.cat(strays)


def _descent(instance: Instance, gate: Gate, rarest: float, key: Key) -> SubsetEstimate:
    u = instance.normal_points(_LEVEL, key)
    margins = instance.margins_or_failure(u)
    random = generator((*key, Part.CHAINS), instance.device)
    walker = Walker(instance.margins_or_failure, gate, spread_of(margins), random)
    levels = descend(walker, u[:, None], margins.T[:, None], CHAIN, rarest)
    failed = [walker.score(level.margins) <= 0 for level in levels]
    parts = zip(levels, failed, strict=True)
    probability = sum(float((level.weights * hit).sum()) for level, hit in parts)
    return SubsetEstimate(probability, levels[-1].u[failed[-1]])

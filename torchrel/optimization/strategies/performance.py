"""The strategies that keep each limit state positive at its target distance: g(βα) ≥ 0.

For a target on an event, the modes' β are design variables too, and MSR turns them into the event's
probability (Nguyen, Song and Paulino, equation 14). The three differ in when they update α.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.search import started, worst_on_sphere
from torchrel.analysis.first_order.surfaces import Array, Index, Surfaces, array, own_dims
from torchrel.checks import whole_number
from torchrel.engine.instance import Instance
from torchrel.errors import ConvergenceError, InputError
from torchrel.optimization.drivers.driver import Solution
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import SAFEST, target_beta
from torchrel.optimization.strategies.ria import FirstOrderStrategy, first_order_slacks
from torchrel.probability.special import TINY

_UNIT = 4.0  # of β in the optimizer's coordinates
_FIRST_EXCESS = 0.3  # over the event's β, of each of its modes' at the start
_WIDEST_EXCESS = 4.5  # beyond which a mode has no part in the event
_TURNED_LITTLE = 0.03  # the change in α that ends the cycles, once the cost is still
_NOT_TURNED = 1e-3
_INFEASIBLE_CYCLES = 3
_DAMPING = 0.6  # of a turn that reverses the last
_RECOVERY = 1.2
_LEAST_TURN = 0.1


@dataclass
class _Directions:
    """The α of the constrained modes, which last from one stage of a continuation to the next."""

    modes: Index
    free: Array
    """The coordinates of the β that are variables."""
    alpha: Array
    next: Array
    """Where the last search or gradient would turn them."""
    change: Array | None = None
    damping: Array | None = None

    # Of the present stage's cycles. z has the free β after the design.
    cycle: int | None = None
    z: Array = field(default_factory=lambda: np.zeros(0))
    frozen: Array = field(default_factory=lambda: np.zeros(0))
    """The α from which this cycle's correlations come."""
    cost: float = np.inf
    settled: bool = False

    def turn(self) -> None:
        """Turn each α toward its next value; by less where that reverses the last turn."""
        change = self.next - self.alpha
        last = change if self.change is None else self.change
        reverses = (change * last).sum(1, keepdims=True) < 0
        damping = np.ones(reverses.shape) if self.damping is None else self.damping
        self.damping = np.where(
            reverses,
            np.maximum(damping * _DAMPING, _LEAST_TURN),
            np.minimum(damping * _RECOVERY, 1),
        )
        alpha = self.alpha + self.damping * change
        self.alpha = alpha / np.linalg.norm(alpha, axis=1, keepdims=True).clip(TINY)
        self.change = change


class _Allocation:
    """Which modes are constrained, and the β of each: a target's, or a variable's."""

    def __init__(self, run: Run, method: str) -> None:
        goals = run.goals
        least = np.full(len(goals.modes), -np.inf)
        signs: set[tuple[int, int]] = set()
        self.on_events = [
            n for n, limit in enumerate(goals.limits) if not goals.is_mode(limit.goal)
        ]
        for limit in goals.limits:
            signs |= goals.gate(limit.goal).signs()
            if goals.is_mode(limit.goal):
                least[limit.goal] = max(least[limit.goal], target_beta(limit))
        self.modes = np.array(sorted({mode for mode, _ in signs}))
        if len(signs) > len(self.modes):
            raise InputError(
                f"method {method!r} cannot handle a mode whose failure both helps and harms the "
                "targets; use method 'ria'"
            )
        self.signs = np.array([sign for _, sign in sorted(signs)], dtype=float)
        free = {mode for n in self.on_events for mode in goals.gate(goals.limits[n].goal).modes()}
        self.free = np.flatnonzero(np.isin(self.modes, list(free)))
        self.fixed = least[self.modes]
        typical = max((target_beta(goals.limits[n]) for n in self.on_events), default=0.0)
        widest = max(typical, 0) + _WIDEST_EXCESS
        self.low = np.maximum(self.fixed[self.free], -widest) / _UNIT
        self.high = np.maximum(self.low, widest / _UNIT)
        self.start = np.clip(
            self.signs[self.free] * (typical + _FIRST_EXCESS) / _UNIT, self.low, self.high
        )

    def beta(self, z: Tensor) -> Tensor:
        """Of the constrained modes, from the last coordinates of z."""
        free = torch.from_numpy(self.free).to(z.device)
        return z.new_tensor(self.fixed).index_put((free,), _UNIT * z[len(z) - len(free) :])


class _Performance(FirstOrderStrategy):
    """`max_iterations` limits the cycles, in each of which the modes' correlations stay fixed."""

    max_iterations: int = 40

    _records_cycles: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(max_iterations=whole_number(self.max_iterations, "max_iterations"))

    def _performance(
        self, run: Run, instance: Instance, beta: Tensor, search: _Directions
    ) -> Tensor:
        """g(βα) for the constrained modes."""
        surfaces = Surfaces.of(instance)
        return surfaces.margins(beta[:, None] * surfaces.tensor(search.alpha), search.modes)

    def _iterated(self, search: _Directions) -> None:
        """Called after each step of the driver."""

    def _between_cycles(
        self, run: Run, instance: Instance, beta: Array, search: _Directions
    ) -> None:
        """Called before each cycle but the first."""

    def _directions(self, run: Run, z: Array, allocation: _Allocation) -> _Directions:
        """The stored ones, or else the steepest at the origin."""
        alpha = np.zeros((len(allocation.modes), own_dims(run.first)))
        if "performance" not in run.state.records:
            with torch.no_grad():
                surfaces = Surfaces.of(run.instance(z))
            alpha = started(surfaces, alpha, allocation.modes).alpha
        fresh = _Directions(allocation.modes, allocation.start, alpha, alpha)
        return run.remembered("performance", fresh)

    def solve(self, run: Run, z: Array) -> Array:
        allocation = _Allocation(run, self.name)
        search = self._directions(run, z, allocation)
        if search.cycle is None:
            search.cycle = 0
            search.z = np.r_[z, search.free]
            search.frozen = search.alpha.copy()
            search.cost = np.inf
            search.settled = False
        while not search.settled:
            if search.cycle >= self.max_iterations:
                raise ConvergenceError(
                    f"the design points of method {self.name!r} did not settle in "
                    f"{self.max_iterations} cycles; use method 'pma' or 'auto'"
                )
            solution = self._cycle(run, allocation, search)
            turned = np.linalg.norm(search.alpha - search.frozen, axis=1).max()
            is_still = abs(solution.cost - search.cost) < solution.resolution
            search.cycle += 1
            search.cost = solution.cost
            search.z = solution.z
            search.frozen = search.alpha.copy()
            search.settled = bool(
                (is_still and turned < _TURNED_LITTLE)
                # For an event, the correlations and MSR's nodes are new in each cycle too.
                or (turned < _NOT_TURNED and not allocation.on_events)
                or (solution.infeasible and search.cycle > _INFEASIBLE_CYCLES)
                or not run.final
            )
            if search.settled:
                run.accept(solution)
            if self._records_cycles:
                run.record(solution.z, solution.cost)
        search.cycle = None
        search.free = search.z[len(z) :]
        return search.z[: len(z)]

    def _cycle(self, run: Run, allocation: _Allocation, search: _Directions) -> Solution:
        """One optimization, with the modes' correlations fixed."""
        count = len(run.goals.modes)
        constrained = (run.study.tensor(allocation.modes).long(),)

        def every_beta(at: Tensor) -> Tensor:
            return at.new_full((count,), SAFEST).index_put(constrained, allocation.beta(at))

        known = run.study.tensor(search.frozen)
        every_alpha = known.new_zeros(count, known.shape[1]).index_put(constrained, known)
        frozen = self._linearized(run.first, every_beta(run.space.tensor(search.z)), every_alpha)
        frozen = dataclasses.replace(frozen, negligible=0.0)
        labels = [run.goals.limits[number].label for number in allocation.on_events]

        def constraints(instance: Instance, at: Tensor) -> list[Tensor]:
            g = self._performance(run, instance, allocation.beta(at), search)
            linear = dataclasses.replace(frozen, beta=every_beta(at), like=frozen)
            events = first_order_slacks(run, linear)[allocation.on_events]
            run.believed = {label: run.believed[label] for label in labels}
            return [at.new_tensor(allocation.signs) * g, events]

        solution = run.minimize(
            constraints,
            search.z,
            bounds=(np.r_[run.space.low, allocation.low], np.r_[run.space.high, allocation.high]),
            recorded=not self._records_cycles,
            on_iterate=lambda: self._iterated(search),
            precision=self._noise(run),
        )
        with torch.no_grad():
            beta = array(allocation.beta(run.space.tensor(solution.z)))
            self._between_cycles(run, run.instance(solution.z), beta, search)
        return solution


def _search(run: Run, instance: Instance, beta: Array, search: _Directions) -> None:
    """Inverse FORM for every constrained mode, from its last direction."""
    surfaces = Surfaces.of(instance.for_search())
    points, direction = worst_on_sphere(surfaces, beta, search.alpha, search.modes)
    search.alpha = np.where(np.isfinite(points.g)[:, None], direction, search.alpha)
    run.assessed()


class Pma(_Performance):
    """The performance measure approach: inverse FORM inside every evaluation (Tu et al. 1999)."""

    name = "pma"

    def _performance(
        self, run: Run, instance: Instance, beta: Tensor, search: _Directions
    ) -> Tensor:
        _search(run, instance, array(beta), search)
        return super()._performance(run, instance, beta, search)


class Sora(_Performance):
    """A deterministic optimization at fixed design points, then inverse FORM (Du and Chen 2004).

    A design point that swings back and forth from cycle to cycle is damped.
    """

    name = "sora"
    _records_cycles = True

    def _between_cycles(
        self, run: Run, instance: Instance, beta: Array, search: _Directions
    ) -> None:
        before = search.alpha
        _search(run, instance, beta, search)
        search.next = search.alpha
        search.alpha = before
        search.turn()


class SingleLoop(_Performance):
    """α follows the gradient at the last point, one update for each step (Liang et al. 2004).

    With a target on an event it is the SRBDO/MSR of Nguyen, Song and Paulino. An update that
    reverses the last one is damped, which the plain method needs on a concave limit state.
    """

    name = "single-loop"

    def _performance(
        self, run: Run, instance: Instance, beta: Tensor, search: _Directions
    ) -> Tensor:
        surfaces = Surfaces.of(instance)
        probe = torch.zeros_like(surfaces.tensor(search.alpha)).requires_grad_()
        g = surfaces.margins(beta[:, None] * surfaces.tensor(search.alpha) + probe, search.modes)
        if g.isfinite().all():
            gradient = array(
                torch.autograd.grad(g.sum(), probe, retain_graph=True, materialize_grads=True)[0]
            )
            slope = np.linalg.norm(gradient, axis=1, keepdims=True)
            search.next = np.where(slope > 0, -gradient / slope.clip(TINY), search.alpha)
        return g

    def _iterated(self, search: _Directions) -> None:
        search.turn()

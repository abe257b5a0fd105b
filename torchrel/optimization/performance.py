"""The strategies that keep each limit state positive at its target distance: g(βα) ≥ 0.

For a target on an event, the modes' β are design variables too, and MSR turns them into the event's
probability (Nguyen, Song and Paulino, equation 14). The three differ in when they update α.
"""

import dataclasses
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.search import started, worst_on_sphere
from torchrel.analysis.surfaces import Array, Surfaces, array
from torchrel.checks import whole_number
from torchrel.engine.study import Instance
from torchrel.errors import ConvergenceError, InputError
from torchrel.optimization.margins import target_beta
from torchrel.optimization.program import State
from torchrel.optimization.ria import FirstOrderStrategy, first_order_margins
from torchrel.optimization.run import Run

_UNIT = 4.0  # of β in the optimizer's coordinates


class _Allocation:
    """Which modes are constrained, and the β of each: a target's, or a variable's."""

    def __init__(self, run: Run, method: str) -> None:
        goals = run.goals
        least = np.full(len(goals.modes), -np.inf)
        signs: set[tuple[int, int]] = set()
        self.on_events = [n for n, limit in enumerate(goals.limits) if limit.row >= goals.sum_row]
        for limit in goals.limits:
            signs |= goals.gate(limit.row).signs()
            if limit.row < goals.sum_row:
                least[limit.row] = max(least[limit.row], target_beta(limit))
        self.modes = np.array(sorted({mode for mode, _ in signs}))
        if len(signs) > len(self.modes):
            raise InputError(
                f"method {method!r} cannot handle a mode whose failure both helps and harms the "
                "targets; use method 'ria'"
            )
        self.signs = np.array([sign for _, sign in sorted(signs)], dtype=float)
        free = {mode for n in self.on_events for mode in goals.gate(goals.limits[n].row).modes()}
        self.free = np.flatnonzero(np.isin(self.modes, list(free)))
        self.fixed = least[self.modes]
        typical = max((target_beta(goals.limits[n]) for n in self.on_events), default=0.0)
        widest = max(typical, 0) + 4.5
        self.low = np.maximum(self.fixed[self.free], -widest) / _UNIT
        self.high = np.maximum(self.low, widest / _UNIT)
        self.start = np.clip(self.signs[self.free] * (typical + 0.3) / _UNIT, self.low, self.high)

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

    def _performance(self, run: Run, instance: Instance, beta: Tensor, own: State) -> Tensor:
        """g(βα) for the constrained modes."""
        surfaces = Surfaces.of(instance)
        return surfaces.margins(beta[:, None] * surfaces.tensor(own["alpha"]), own["modes"])

    def _iterated(self, own: State) -> None:
        """Called after each step of the driver."""

    def _between_cycles(self, run: Run, instance: Instance, beta: Array, own: State) -> None:
        """Called before each cycle but the first."""

    def _solve(self, run: Run, z: Array) -> Array:
        allocation = _Allocation(run, self.name)
        if "performance" not in run.state:
            with torch.no_grad():
                surfaces = Surfaces.of(run.instance(z))
            alpha = started(
                surfaces, np.zeros((len(allocation.modes), surfaces.dims)), allocation.modes
            ).alpha
            run.state["performance"] = {
                "alpha": alpha,
                "modes": allocation.modes,
                "free": allocation.start,
            }
        own = run.state["performance"]
        if "cycle" not in own:
            own.update(cycle=0, z=np.r_[z, own["free"]], frozen=own["alpha"].copy(), settled=False)
        bounds = np.r_[run.space.low, allocation.low], np.r_[run.space.high, allocation.high]

        rows = (run.study.tensor(allocation.modes).long(),)

        def every_beta(at: Tensor) -> Tensor:
            return at.new_full((len(run.goals.modes),), 38.0).index_put(rows, allocation.beta(at))

        def constraints(instance: Instance, at: Tensor) -> list[Tensor]:
            g = at.new_tensor(allocation.signs) * self._performance(
                run, instance, allocation.beta(at), own
            )
            linear = dataclasses.replace(frozen, beta=every_beta(at), like=frozen)
            events = first_order_margins(run, linear)[allocation.on_events]
            run.believed = {
                k: v for n, (k, v) in enumerate(run.believed.items()) if n in allocation.on_events
            }
            return [g, events]

        while not own["settled"]:
            if own["cycle"] >= self.max_iterations:
                raise ConvergenceError(
                    f"the design points of method {self.name!r} did not settle in "
                    f"{self.max_iterations} cycles; use method 'pma' or 'auto'"
                )
            at, known = run.space.tensor(own["z"]), run.study.tensor(own["frozen"])
            every = known.new_zeros(len(run.goals.modes), known.shape[1]).index_put(rows, known)
            frozen = dataclasses.replace(
                self._linearized(run.first, every_beta(at), every), negligible=0.0
            )
            solution = run.minimize(
                constraints,
                own["z"],
                bounds,
                not self._records_cycles,
                lambda: self._iterated(own),
                self._noise(run),
            )
            with torch.no_grad():
                beta = array(allocation.beta(run.space.tensor(solution.z)))
                self._between_cycles(run, run.instance(solution.z), beta, own)
            turned = np.linalg.norm(own["alpha"] - own["frozen"], axis=1).max()
            still = abs(solution.cost - own.get("cost", np.inf)) < solution.resolution
            # For an event, the correlations and MSR's nodes are new in each cycle too.
            settled = (still and turned < 0.03) or (turned < 1e-3 and not allocation.on_events)
            own.update(
                cost=solution.cost, cycle=own["cycle"] + 1, z=solution.z, frozen=own["alpha"].copy()
            )
            own["settled"] = (
                bool(settled) or not run.final or (solution.infeasible and own["cycle"] > 3)
            )
            if own["settled"]:
                run.accept(solution)
            if self._records_cycles:
                run.record(solution.z, solution.cost)
        del own["cycle"], own["cost"]
        own["free"] = own["z"][len(z) :]
        design: Array = own["z"][: len(z)]
        return design


def _search(run: Run, instance: Instance, beta: Array, own: State) -> None:
    """Inverse FORM for every constrained mode, from its last direction."""
    surfaces = Surfaces.of(instance.for_search())
    points, direction = worst_on_sphere(surfaces, beta, own["alpha"], own["modes"])
    own["alpha"] = np.where(np.isfinite(points.g)[:, None], direction, own["alpha"])
    run.assessed()


class Pma(_Performance):
    """The performance measure approach: inverse FORM inside every evaluation (Tu et al. 1999)."""

    name = "pma"

    def _performance(self, run: Run, instance: Instance, beta: Tensor, own: State) -> Tensor:
        _search(run, instance, array(beta), own)
        return super()._performance(run, instance, beta, own)


class Sora(_Performance):
    """A deterministic optimization at fixed design points, then inverse FORM (Du and Chen 2004).

    A design point that swings back and forth from cycle to cycle is damped.
    """

    name = "sora"
    _records_cycles = True

    def _between_cycles(self, run: Run, instance: Instance, beta: Array, own: State) -> None:
        before = own["alpha"]
        _search(run, instance, beta, own)
        own["next"] = own["alpha"]
        own["alpha"] = before
        _turn(own)


class SingleLoop(_Performance):
    """α follows the gradient at the last point, one update for each step (Liang et al. 2004).

    With a target on an event it is the SRBDO/MSR of Nguyen, Song and Paulino. An update that
    reverses the last one is damped, which the plain method needs on a concave limit state.
    """

    name = "single-loop"

    def _performance(self, run: Run, instance: Instance, beta: Tensor, own: State) -> Tensor:
        surfaces = Surfaces.of(instance)
        probe = torch.zeros_like(surfaces.tensor(own["alpha"])).requires_grad_()
        g = surfaces.margins(beta[:, None] * surfaces.tensor(own["alpha"]) + probe, own["modes"])
        if g.isfinite().all():
            gradient = array(
                torch.autograd.grad(g.sum(), probe, retain_graph=True, materialize_grads=True)[0]
            )
            slope = np.linalg.norm(gradient, axis=1, keepdims=True)
            own["next"] = np.where(slope > 0, -gradient / slope.clip(1e-300), own["alpha"])
        return g

    def _iterated(self, own: State) -> None:
        _turn(own)


def _turn(own: State) -> None:
    """Turn each α toward its next value; by less where that reverses the last turn."""
    change = own["next"] - own["alpha"]
    reverses = (change * own.get("change", change)).sum(1, keepdims=True) < 0
    damping = own.get("damping", np.ones_like(reverses, dtype=float))
    own["damping"] = np.where(
        reverses, np.maximum(damping * 0.6, 0.1), np.minimum(damping * 1.2, 1)
    )
    alpha = own["alpha"] + own["damping"] * change
    own["alpha"] = alpha / np.linalg.norm(alpha, axis=1, keepdims=True).clip(1e-300)
    own["change"] = change

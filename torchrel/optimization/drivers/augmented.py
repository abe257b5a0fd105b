"""Any `torch.optim` optimizer as a driver, on an augmented Lagrangian."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array
from torchrel.checks import between, suggest
from torchrel.errors import InputError
from torchrel.optimization.drivers.driver import Driver, DriverState
from torchrel.optimization.drivers.program import Box, Point, Program, violation

_ROUNDS = 40  # updates of the multipliers
_FIRST_PENALTY = 20.0
_PENALTY_GROWTH = 3  # where a round has not halved the change in the multipliers
_HOPELESS_PENALTY = 1e3  # at which a violation that no longer falls will never vanish
_MOST_PENALTY = 1e4
_STALLED = 0.9  # of the last round's gap
_BROKEN = 1e-3  # a violation that is no rounding
_FAR_OUTSIDE = 1e-2  # a violation at which the multipliers are not worth keeping

_STEPS = 150  # in a round
_PATIENCE = 10  # steps, before the learning rate is cut or raised
_CUT = 3  # the factor on the learning rate
_MOST_CUTS = 3
_LEAST_FALL = 1e-9
_FLAT = 1e-6  # the fall in the loss over the second half of a round

_TRIAL_RADII = (0.1, 0.03, 0.01)
_OVER_PRICE = 1.2  # an exact penalty must lie above the multipliers
_LEAST_PRICE = 0.1


@dataclass
class _Lagrangian:
    z: Array
    weights: Array
    """The multipliers, in the problem's own units."""
    lr: float
    rho: float = _FIRST_PENALTY
    gap: float = np.inf
    """The last change in the multipliers, over ρ."""
    round: int = 0


def torch_optimizers() -> dict[str, Any]:
    kinds = (
        k
        for k in vars(torch.optim).values()
        if isinstance(k, type) and k is not torch.optim.Optimizer
    )
    return {
        kind.__name__.lower(): kind for kind in kinds if issubclass(kind, torch.optim.Optimizer)
    }


class TorchDriver(Driver):
    """Minimizes f + (1/2ρ) Σ [max(0, λ - ρc)² - λ²], then sets λ to max(0, λ - ρc).

    That is Rockafellar's (1973) method of multipliers.

    Bounds are kept by the substitution z = middle + half · sin(y). The learning rate is cut
    whenever the loss stops falling, and raised while it falls steadily. A stalled optimizer looks
    like a converged one, so it may stop only where a step of the linearized program gains nothing.

    Attributes:
        optimizer: a `torch.optim` class, its name, or a function of the parameters and `lr`.
        lr: the first learning rate, in units of the design's logarithm.
    """

    name = "torch"
    optimizer: Any = "adam"
    lr: float = 0.03
    max_iterations: int = 20_000

    finest = 1e-5

    def __post_init__(self) -> None:
        super().__post_init__()
        between(self.lr, "lr")
        known = torch_optimizers()
        if isinstance(self.optimizer, str) and self.optimizer.lower() in known:
            self._set(optimizer=known[self.optimizer.lower()])
        if not callable(self.optimizer):
            raise InputError(
                f"unknown torch optimizer {self.optimizer!r}; {suggest(self.optimizer, known)}"
            )
        self._try_out()

    def _try_out(self) -> None:
        """Some optimizers are for matrices alone, or for sparse gradients."""
        y = torch.ones(2, dtype=torch.float64, device="cpu", requires_grad=True)

        def closure() -> Any:
            y.grad = 2 * y.detach()
            return y.detach() @ y.detach()

        try:
            self._build(y, self.lr).step(closure)
        except (ValueError, RuntimeError, TypeError, AttributeError) as error:
            name = getattr(self.optimizer, "__name__", self.optimizer)
            raise InputError(
                f"the optimizer {name} cannot drive a vector of design variables "
                f"({str(error)[:100]}); use one such as 'adam' or 'lbfgs'"
            ) from None

    def _build(self, y: Tensor, lr: float) -> torch.optim.Optimizer:
        if self.optimizer is torch.optim.LBFGS:
            return torch.optim.LBFGS([y], line_search_fn="strong_wolfe", tolerance_change=1e-13)
        takes_lr = "lr" in inspect.signature(self.optimizer).parameters
        optimizer: torch.optim.Optimizer = self.optimizer([y], **({"lr": lr} if takes_lr else {}))
        for group in optimizer.param_groups:  # a pull towards y = 0 is no part of the problem
            group["lr"] = lr
            if "weight_decay" in group:
                group["weight_decay"] = 0.0
        return optimizer

    def improve(
        self, program: Program, start: Point, scales: Array, box: Box, state: DriverState
    ) -> tuple[Point, bool]:
        weights = np.zeros(len(scales) - 1) if state.multipliers is None else state.multipliers
        memory = state.remembered("lagrangian", _Lagrangian(start.z, weights, self.lr))
        point = start
        precision = self.precision_for(program)
        is_settled = False
        while memory.round < _ROUNDS and state.iterations < self.max_iterations and not is_settled:
            before = point
            weights = memory.weights * scales[1:] / scales[0]
            loss = _Loss(program, start.values[0], scales, box, weights, memory.rho)
            point, memory.lr, is_flat = self._descend(loss, memory.z, memory.lr)
            multipliers = loss.multipliers(point)
            gap = float(np.abs(multipliers - weights).max(initial=0.0)) / memory.rho
            is_still = abs(point.values[0] - before.values[0]) < 3 * precision * scales[0]
            is_settled = is_flat and is_still and gap < 3 * precision
            is_stalled = violation(point.values, scales) > _STALLED * memory.gap > _BROKEN
            is_hopeless = is_stalled and memory.rho > _HOPELESS_PENALTY

            if gap > max(memory.gap / 2, 30 * precision) and memory.rho < _MOST_PENALTY:
                memory.rho *= _PENALTY_GROWTH
            memory.z = point.z
            memory.weights = multipliers * scales[0] / scales[1:]
            memory.gap = gap
            memory.round += 1
            if is_still and (better := _linear_step(program, point, scales, box, 10 * precision)):
                memory.z, memory.weights = better
                memory.lr = self.lr
                memory.rho = _FIRST_PENALTY
                memory.gap = np.inf
                is_settled = False
            state.iterations += loss.calls
            program.on_iterate(point)
            if is_hopeless or (is_flat and program.is_fenced(point.z, box)):
                break
        state.forget("lagrangian")
        state.multipliers = (
            memory.weights if violation(point.values, scales) < _FAR_OUTSIDE else None
        )
        return point, is_settled

    def _descend(self, loss: "_Loss", z: Array, lr: float) -> tuple[Point, float, bool]:
        """The best point, the learning rate to go on with, and whether the loss is flat."""
        y = torch.tensor(loss.angles(z), dtype=torch.float64, device="cpu", requires_grad=True)
        closure: Callable[[], Any] = functools.partial(loss, y)
        optimizer = self._build(y, lr)
        waited = 0
        cuts = 0
        while loss.calls < _STEPS and cuts < _MOST_CUTS:
            best = loss.best_value
            optimizer.step(closure)
            waited = 0 if loss.best_value < best - _LEAST_FALL else waited + 1
            if isinstance(optimizer, torch.optim.LBFGS):  # whose line search has tried them all
                cuts = _MOST_CUTS if waited else 0
            elif waited >= _PATIENCE:
                lr /= _CUT
                cuts += 1
                waited = 0
                y.data.copy_(torch.from_numpy(loss.best_angles))
                optimizer = self._build(y, lr)
            elif not waited and loss.streak >= _PATIENCE:
                lr *= 2
                loss.streak = 0
                for group in optimizer.param_groups:
                    group["lr"] = lr
        if cuts == _MOST_CUTS:  # the next round has new multipliers, so needs longer steps again
            return loss.best, lr * _CUT**2, True
        return loss.best, lr, loss.gain < _FLAT


def _linear_step(
    program: Program, point: Point, scales: Array, box: Box, least: float
) -> tuple[Array, Array] | None:
    """A z nearby that lowers the exact penalty function by `least`, and the multipliers there."""
    from scipy.optimize import linprog

    values = point.values / scales
    slopes = point.jacobian / scales[:, None]
    for radius in _TRIAL_RADII:
        bounds = np.stack([(side - point.z).clip(-radius, radius) for side in box], 1)
        # Constraints need only get no worse, so that mending one does not pass for progress.
        step = linprog(slopes[0], -slopes[1:], values[1:].clip(0), bounds=bounds)
        if not step.success or -step.fun < least:
            return None
        multipliers = -step.ineqlin.marginals
        trial = program(point.z + step.x)
        found = trial.values / scales
        worse = (values[1:].clip(max=0) - found[1:]).clip(0)
        if values[0] - found[0] - (_OVER_PRICE * multipliers + _LEAST_PRICE) @ worse > least:
            return trial.z, multipliers * scales[0] / scales[1:]
    return None


class _Loss:
    """The augmented Lagrangian as a closure, which remembers its best point."""

    def __init__(
        self,
        program: Program,
        origin: float,
        scales: Array,
        box: Box,
        weights: Array,
        rho: float,
    ) -> None:
        self.program = program
        self.origin = origin
        self.scales = scales
        self.weights = weights
        self.rho = rho
        self.middle = (box[0] + box[1]) / 2
        self.half = (box[1] - box[0]) / 2 + 1e-300
        self.calls = self.streak = 0
        self.best_value = np.inf
        self.gain = 0.0
        self.best: Point
        self.best_angles: Array

    def angles(self, z: Array) -> Array:
        """Just inside the bounds, where the sine still has a slope."""
        return self.half * np.arcsin(np.clip((z - self.middle) / self.half, -1 + 1e-6, 1 - 1e-6))

    def multipliers(self, point: Point) -> Array:
        return np.maximum(0, self.weights - self.rho * point.values[1:] / self.scales[1:])

    def __call__(self, y: Tensor) -> Tensor:
        self.calls += 1
        angles = y.detach().numpy().copy()
        point = self.program(self.middle + self.half * np.sin(angles / self.half))
        if not point.defined:  # lead back to the best point
            away = angles - self.best_angles
            y.grad = torch.from_numpy(away / np.linalg.norm(away))
            return y.new_tensor(self.best_value + 1 + float(np.linalg.norm(away)))
        multipliers = self.multipliers(point)
        value = (point.values[0] - self.origin) / self.scales[0]
        value += (multipliers @ multipliers - self.weights @ self.weights) / (2 * self.rho)
        gradient = point.gradient(np.r_[1, -multipliers] / self.scales)
        y.grad = torch.from_numpy(gradient * np.cos(angles / self.half))
        self.streak = self.streak + 1 if value < self.best_value else 0
        if value < self.best_value:
            if self.calls > _STEPS // 2:
                self.gain += self.best_value - value
            self.best = point
            self.best_value = value
            self.best_angles = angles
        return y.new_tensor(value)

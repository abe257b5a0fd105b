"""Any `torch.optim` optimizer as a driver, on an augmented Lagrangian."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.surfaces import Array
from torchrel.checks import between, suggest
from torchrel.errors import InputError
from torchrel.optimization.program import Driver, Point, Program, State, violation

_ROUNDS = 40
_STEPS = 150
_PATIENCE = 10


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
    """Minimizes f + (1/2ρ) Σ [max(0, λ - ρc)² - λ²], then sets λ to max(0, λ - ρc) (Rockafellar
    1973).

    Bounds are kept by the substitution z = middle + half · sin(y). The learning rate is halved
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

    _finest = 1e-5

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
            group.update({"weight_decay": 0.0} if "weight_decay" in group else {}, lr=lr)
        return optimizer

    def _improve(
        self, program: Program, start: Point, scales: Array, box: tuple[Array, Array], state: State
    ) -> tuple[Point, bool]:
        fresh = {
            "z": start.z,
            "weights": np.zeros(len(scales) - 1),
            "rho": 20.0,
            "lr": self.lr,
            "gap": np.inf,
            "round": 0,
        }
        own = state.setdefault(
            "lagrangian", fresh | {"weights": state.get("multipliers", fresh["weights"])}
        )
        point, precision, settled = start, self._precision(program), False
        while own["round"] < _ROUNDS and state["iterations"] < self.max_iterations and not settled:
            loss = _Loss(
                program,
                start.values[0],
                scales,
                box,
                own["weights"] * scales[1:] / scales[0],
                own["rho"],
            )
            before = point
            point, own["lr"], flat = self._descend(loss, own["z"], own["lr"])
            multipliers = loss.multipliers(point)
            gap = float(np.abs(multipliers - loss.weights).max(initial=0.0)) / own["rho"]
            still = abs(point.values[0] - before.values[0]) < 3 * precision * scales[0]
            settled = flat and gap < 3 * precision and still
            hopeless = (
                own["rho"] > 1e3 and violation(point.values, scales) > 0.9 * own["gap"] > 1e-3
            )
            own["rho"] *= (
                3 if gap > max(0.5 * own["gap"], 30 * precision) and own["rho"] < 1e4 else 1
            )
            own.update(
                z=point.z,
                weights=multipliers * scales[0] / scales[1:],
                gap=gap,
                round=own["round"] + 1,
            )
            if still and (better := _linear_step(program, point, scales, box, 10 * precision)):
                own.update(fresh, z=better[0], weights=better[1], round=own["round"])
                settled = False
            state["iterations"] += loss.calls
            program.on_iterate(point)
            if hopeless or (flat and program.is_fenced(point.z, box)):
                break
        state["multipliers"] = state.pop("lagrangian")["weights"] * (
            violation(point.values, scales) < 1e-2
        )
        return point, settled

    def _descend(self, loss: "_Loss", z: Array, lr: float) -> tuple[Point, float, bool]:
        """The best point, the learning rate to go on with, and whether the loss has stopped
        falling.
        """
        y = torch.tensor(loss.angles(z), dtype=torch.float64, device="cpu", requires_grad=True)
        optimizer, waited, cuts = self._build(y, lr), 0, 0
        closure: Callable[[], Any] = lambda: loss(y)  # noqa: E731
        while loss.calls < _STEPS and cuts < 3:
            best = loss.best_value
            optimizer.step(closure)
            waited = 0 if loss.best_value < best - 1e-9 else waited + 1
            if isinstance(optimizer, torch.optim.LBFGS):
                cuts = 3 * waited
            elif waited >= _PATIENCE:
                lr, cuts, waited = lr / 3, cuts + 1, 0
                y.data.copy_(torch.from_numpy(loss.best_angles))
                optimizer = self._build(y, lr)
            elif not waited and loss.streak >= _PATIENCE:
                lr, loss.streak = 2 * lr, 0
                for group in optimizer.param_groups:
                    group["lr"] = lr
        return loss.best, lr * (9 if cuts >= 3 else 1), cuts >= 3 or loss.gain < 1e-6


def _linear_step(
    program: Program, point: Point, scales: Array, box: tuple[Array, Array], least: float
) -> tuple[Array, Array] | None:
    """A z nearby that lowers the exact penalty function by `least`, and the multipliers there."""
    from scipy.optimize import linprog

    values, slopes = point.values / scales, point.jacobian / scales[:, None]
    for radius in (0.1, 0.03, 0.01):
        bounds = np.stack([(side - point.z).clip(-radius, radius) for side in box], 1)
        # Constraints need only get no worse, so that mending one does not pass for progress.
        step = linprog(slopes[0], -slopes[1:], values[1:].clip(0), bounds=bounds)
        if not step.success or -step.fun < least:
            return None
        multipliers, trial = -step.ineqlin.marginals, program(point.z + step.x)
        found = trial.values / scales
        worse = (values[1:].clip(max=0) - found[1:]).clip(0)
        if values[0] - found[0] - (1.2 * multipliers + 0.1) @ worse > least:
            return trial.z, multipliers * scales[0] / scales[1:]
    return None


class _Loss:
    """The augmented Lagrangian as a closure, which remembers its best point."""

    def __init__(
        self,
        program: Program,
        origin: float,
        scales: Array,
        box: tuple[Array, Array],
        weights: Array,
        rho: float,
    ) -> None:
        self.program, self.origin, self.scales = program, origin, scales
        self.weights, self.rho = weights, rho
        self.middle, self.half = (box[0] + box[1]) / 2, (box[1] - box[0]) / 2 + 1e-300
        self.calls = self.streak = 0
        self.best_value, self.gain = np.inf, 0.0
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
            self.gain += self.best_value - value if self.calls > _STEPS // 2 else 0.0
            self.best, self.best_value, self.best_angles = point, value, angles
        return y.new_tensor(value)

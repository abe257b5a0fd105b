"""Marginals that take their mean and scatter, or else their own parameters."""

import inspect
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrel.checks import between, finite_tensor, positive_tensor, require, suggest
from torchrel.errors import ArgumentError, InputError
from torchrel.probability.marginal import Marginal

_MOMENTS = ("mean", "std", "cov")
_CHARACTERISTIC = ("characteristic", "fractile")
_NEWTON_STEPS = 60
_PRECISION = 1e-12


class Family(Marginal):
    """It takes `mean=` with `std=` or `cov=`, or all of its `parameters`, by name.

    In place of the mean it takes a `characteristic=` value with its `fractile=`, such as 0.05 for a
    strength or 0.98 for a yearly load.
    """

    parameters: ClassVar[tuple[str, ...]] = ()
    has_positive_mean: ClassVar[bool] = False
    __signature__: ClassVar[inspect.Signature | None]

    def __init_subclass__(cls) -> None:
        """Let `help` and editors show the names."""
        super().__init_subclass__()
        _, *params = inspect.signature(cls.__init__).parameters.values()
        cls.__signature__ = None
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in params):
            keyword = inspect.Parameter.KEYWORD_ONLY
            names = _MOMENTS + cls.parameters + _CHARACTERISTIC
            named = [inspect.Parameter(name, keyword, default=None) for name in names]
            cls.__signature__ = inspect.Signature(named + [p for p in params if p.kind is keyword])

    def __init__(self, *unnamed: Any, **given: Any) -> None:
        family = type(self).__name__
        known = _MOMENTS + self.parameters + _CHARACTERISTIC
        for name in given.keys() - known:
            raise ArgumentError(f"{family} has no argument {name!r}; {suggest(name, known)}")
        if unnamed:
            raise ArgumentError(f"{family}: give these by name: {', '.join(known)}")
        given = {name: value for name, value in given.items() if value is not None}
        if self.parameters and given.keys() == set(self.parameters):
            self._take_parameters(**given)
        elif given.keys() in ({"mean", "std"}, {"mean", "cov"}):
            self._take_moments(*self._mean_and_std(given))
        elif given.keys() in ({*_CHARACTERISTIC, "std"}, {*_CHARACTERISTIC, "cov"}):
            self._take_characteristic(given)
        elif given.keys() & set(_CHARACTERISTIC):
            raise ArgumentError(f"{family} takes characteristic= with fractile=, and std= or cov=")
        else:
            native = " with ".join(f"{name}=" for name in self.parameters)
            other = f", or {native}" if native else ""
            raise ArgumentError(f"{family} takes mean= with one of std= and cov={other}")

    def _take_parameters(self, *args: Any, **kwargs: Any) -> None:
        raise NotImplementedError

    def _take_moments(self, mean: Tensor, std: Tensor) -> None:
        raise NotImplementedError

    def _take_characteristic(self, given: dict[str, Any]) -> None:
        """By Newton's method in the mean. Two last steps, at the root, carry the derivatives."""
        family = type(self).__name__
        fractile = self.fractile = between(given.pop("fractile"), f"the fractile of {family}", 0, 1)
        checked = positive_tensor if self.has_positive_mean else finite_tensor
        wanted = checked(given.pop("characteristic"), f"the characteristic value of {family}")

        def quantile(mean: Tensor) -> Tensor:
            self._take_moments(*self._mean_and_std(given | {"mean": mean}))
            return self.icdf(fractile)

        mean = torch.broadcast_tensors(*self._mean_and_std(given | {"mean": wanted}))[0].detach()
        for _ in range(_NEWTON_STEPS):
            with torch.enable_grad():
                leaf = mean.clone().requires_grad_()
                value = quantile(leaf)
                (slope,) = torch.autograd.grad(value.sum(), leaf, retain_graph=True)
            step = ((wanted - value) / slope).detach()
            if (slope > 0).all() and (step.abs() <= _PRECISION * (mean.abs() + self.std)).all():
                for _ in range(2):
                    mean = mean + (wanted - quantile(mean)) / slope
                quantile(mean)
                return
            keeps_sign = self.has_positive_mean or "cov" in given
            mean = mean + (step.clamp(-mean.abs() / 2, mean.abs() * 0.9) if keeps_sign else step)
        raise InputError(
            f"no {family} of that scatter has that value at the fractile {fractile:g}; give a "
            "smaller scatter, or the mean"
        )

    def _mean_and_std(self, given: dict[str, Any]) -> tuple[Tensor, Tensor]:
        family = type(self).__name__
        checked = positive_tensor if self.has_positive_mean else finite_tensor
        mean = checked(given["mean"], f"the mean of {family}")
        name = "std" if "std" in given else "cov"
        spread = positive_tensor(given[name], f"the {name} of {family}")
        try:
            np.broadcast_shapes(mean.shape, spread.shape)
        except ValueError:
            raise InputError(f"the mean and the {name} of {family} must have one length") from None
        if name == "std":
            return mean, spread
        require(mean != 0, f"{family} with cov= needs std= instead, or a mean other than 0", mean)
        return mean, spread * mean.abs()

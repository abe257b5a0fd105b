"""The capacities of a problem's modes at one design."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from torchrel.devices import sent
from torchrel.engine.inputs import centre
from torchrel.errors import InputError
from torchrel.model.modes import Modes, Shared
from torchrel.probability.discrete import Constant, Samples
from torchrel.probability.marginal import Marginal


class Capacities:
    """Works on arrays [modes, n]. A limit state counts as the response -g with a capacity of 0.

    `variable[j]` numbers the random variable that is mode j's capacity, or is -1 for a number.
    """

    def __init__(
        self,
        modes: Modes,
        entries: Mapping[str, tuple[Marginal, Shared | None]],
        device: torch.device,
    ) -> None:
        self.modes = modes
        self.device = device
        self.marginals = {name: entries[name][0] for name in modes.shapes}
        self.variable: list[int] = []
        self.dims = 0
        numbered: dict[object, np.ndarray] = {}
        for name, shape in modes.shapes.items():
            marginal, shared = entries[name]
            if marginal.shape and tuple(marginal.shape) != shape[-len(marginal.shape) :]:
                raise InputError(
                    f"capacity[{name!r}] has the shape {tuple(marginal.shape)}, but that response "
                    f"has {shape} for each sample; give one capacity, or one for each entry"
                )
            owner = shared or name
            if owner not in numbered:
                numbered[owner] = self._number(marginal, tuple(marginal.shape) if shared else shape)
            self.variable += np.broadcast_to(numbered[owner], shape).ravel().tolist()

    def _number(self, marginal: Marginal, shape: tuple[int, ...]) -> np.ndarray:
        if isinstance(marginal, Constant):
            return np.full(shape, -1)
        numbers = self.dims + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self.dims += numbers.size
        return numbers

    @property
    def groups(self) -> list[int]:
        """A number for each mode, equal where modes share a capacity."""
        return [v if v >= 0 else self.dims + j for j, v in enumerate(self.variable)]

    @property
    def smooth(self) -> list[bool]:
        """For each mode, whether its capacity has a density."""
        marginals = zip(self.marginals.values(), self.modes.sizes, strict=True)
        return [marginal.is_continuous for marginal, size in marginals for _ in range(size)]

    @property
    def are_all_smooth(self) -> bool:
        return all(marginal.is_continuous for marginal in self.marginals.values())

    @property
    def has_samples(self) -> bool:
        return any(isinstance(marginal, Samples) for marginal in self.marginals.values())

    def apply(self, function: Callable[[Marginal, Tensor], Tensor], values: Tensor) -> Tensor:
        """`function(marginal, block)` for each mode's block [n, *shape] of `values` [modes, n]."""
        if not any(self.modes.shapes.values()):
            return torch.stack(list(map(function, self.marginals.values(), values.unbind())))
        count = values.shape[1]
        results = []
        blocks = values.split(self.modes.sizes) if len(self.marginals) > 1 else [values]
        for (name, marginal), block in zip(self.marginals.items(), blocks, strict=True):
            result = function(marginal, block.T.reshape(count, *self.modes.shapes[name]))
            results.append(result.reshape(count, block.shape[0]).T)
        return torch.cat(results) if len(results) > 1 else results[0]

    def cdf(self, response: Tensor) -> Tensor:
        return self.apply(lambda marginal, r: marginal.cdf(r), response)

    def sf(self, response: Tensor) -> Tensor:
        return self.apply(lambda marginal, r: marginal.sf(r), response)

    def by_mode(self, points: Tensor) -> Tensor:
        """Each mode's own coordinate, as [modes, n], from the capacities' points [n, dims]."""
        if self.variable == list(range(self.dims)):
            return points.T
        if not self.dims:
            return points.new_full((len(self.variable), len(points)), 0.5)
        return points.T[self._columns]

    @functools.cached_property
    def _columns(self) -> Tensor:
        return torch.tensor(self.variable, device=self.device).clamp(min=0)

    def from_normal(self, u: Tensor) -> Tensor:
        return self.apply(lambda marginal, z: marginal.from_normal(z), u)

    def from_uniform(self, p: Tensor) -> Tensor:
        return self.apply(lambda marginal, z: marginal.from_uniform(z), p)

    @property
    def needs_score(self) -> bool:
        """Whether a gradient is wanted that drawn capacities' own slopes would miss."""
        return any(m.has_jumps and m._needs_gradient for m in self.marginals.values())

    def with_score(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """`from_normal`, and the log density [n] that carries the gradient of those that jump."""
        densities = []

        def drawn(marginal: Marginal, z: Tensor) -> Tensor:
            x, log_p = marginal.scored(z) if marginal.has_jumps else (marginal.from_normal(z), None)
            densities.append(
                (torch.zeros_like(z) if log_p is None else log_p).reshape(len(z), -1).T
            )
            return x

        values = self.apply(drawn, u)
        once_each = {variable: mode for mode, variable in enumerate(self.variable)}
        rows = sent(torch.tensor(list(once_each.values()), device="cpu"), self.device)
        return values, torch.cat(densities)[rows].sum(0)

    def nominal(self) -> Tensor:
        """The means, as [modes]."""
        means = (
            centre(m, self.device).expand(self.modes.shapes[k]) for k, m in self.marginals.items()
        )
        return torch.cat([mean.reshape(-1) for mean in means])

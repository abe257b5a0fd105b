"""The reliability index of each target, from the distances of the planes."""

import dataclasses

import numpy as np
import torch

from torchrel.analysis.first_order.linearized import Linearized
from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.analysis.goals import Goals
from torchrel.model.events import Gate
from torchrel.optimization.models.planes import Planes
from torchrel.optimization.models.union import Union
from torchrel.optimization.slacks import index, target_beta
from torchrel.probability.streams import Key, numpy_generator

_CORRELATED = 3.0  # in β beyond the nearest plane of a union; farther ones count as exclusive
_MOST_CORRELATED = 320  # which keeps the table of a union within a few milliseconds
_MSR_RANGE = (-4.0, 12.0)  # of β, outside which MSR's rule has no nodes
_LEAK = 1e-3  # of an event's own margin, so that one that is certain still has a slope


class Indices:
    """`indices(beta)` gives each target's β, and the Jacobian [targets, planes].

    Neither saturates: where failure is likely, ln p goes on along its tangent.
    """

    def __init__(self, goals: Goals, planes: Planes, alpha: Array, key: Key) -> None:
        """`alpha` holds the planes' directions in the joint space."""
        self.targets = np.array([target_beta(limit) for limit in goals.limits])
        self._knee = float(self.targets.min()) - 1
        self._added = np.zeros((len(goals.limits), len(planes)), dtype=bool)
        self._unions: dict[int, tuple[np.ndarray, Union]] = {}
        self.events: dict[int, Gate] = {}
        """The targets that are no unions, which MSR evaluates."""
        for number, limit in enumerate(goals.limits):
            gate = goals.gate(limit.goal)
            if not gate.is_union:
                self.events[number] = gate
                continue
            self._added[number] = np.isin(planes.modes, list(gate.modes()))
            if goals.is_event(limit.goal):
                near = _nearest(planes, np.flatnonzero(self._added[number]))
                self._added[number, near] = False
                union = Union(alpha[near], planes.radius[near], numpy_generator(key))
                self._unions[number] = (near, union)
        self._frozen = Linearized(
            planes.modes.tolist(),
            torch.from_numpy(planes.radius),
            torch.from_numpy(alpha),
            negligible=0.0,
        )

    def __call__(self, beta: Array) -> tuple[Array, Array]:
        log_p, rates = self.log_probability(beta)
        logs = np.where(self._added, log_p, -np.inf)
        in_unions = {number: union(log_p[near]) for number, (near, union) in self._unions.items()}
        largest = logs.max(1)
        for number, (log_union, _) in in_unions.items():
            largest[number] = max(largest[number], log_union)
        largest[list(self.events)] = 0
        shares = np.exp(logs - largest[:, None])
        for number, (log_union, in_union) in in_unions.items():
            shares[number, self._unions[number][0]] = in_union * np.exp(log_union - largest[number])
        totals = np.maximum(shares.sum(1), 1e-300)
        indices, goal_rates = self._index(largest + np.log(totals))
        jacobian = shares * rates / (totals * goal_rates)[:, None]
        for number, gate in self.events.items():
            indices[number], jacobian[number] = self._by_msr(gate, beta)
        return indices, jacobian

    def log_probability(self, beta: Array) -> tuple[Array, Array]:
        """ln Φ(-β), and the rate at which it falls with β."""
        from scipy.special import log_ndtr

        safe = np.maximum(beta, self._knee)
        rates = _hazard(safe)
        return log_ndtr(-safe) + rates * (safe - beta), rates

    def _index(self, log_p: Array) -> tuple[Array, Array]:
        """The inverse of `log_probability`, with the same rate."""
        from scipy.special import log_ndtr, ndtri_exp

        safe = np.minimum(log_p, log_ndtr(-self._knee))
        beta = -ndtri_exp(safe)
        rates = _hazard(beta)
        return beta + (safe - log_p) / rates, rates

    def _by_msr(self, gate: Gate, beta: Array) -> tuple[float, Array]:
        leaf = torch.tensor(beta, device="cpu", requires_grad=True)
        with torch.enable_grad():
            inside = leaf.clamp(*_MSR_RANGE)
            moved = dataclasses.replace(self._frozen, beta=inside, like=self._frozen)
            over_planes = self._frozen.over_planes(gate)
            margin = over_planes.margin(leaf)
            value = index(moved.probability(gate).clamp(max=1 - 1e-8))
            value = value + (1 + _LEAK) * margin - over_planes.margin(inside)
            return value.item(), array(torch.autograd.grad(value, leaf)[0])


def _hazard(beta: Array) -> Array:
    """φ(β)/Φ(-β)."""
    from scipy.special import erfcx

    rate: Array = np.sqrt(2 / np.pi) / erfcx(beta / np.sqrt(2))
    return rate


def _nearest(planes: Planes, members: np.ndarray) -> np.ndarray:
    """The members whose overlaps matter, now or once the design has come to its target."""
    ranked = members[np.argsort(planes.beta[members], kind="stable")][:_MOST_CORRELATED]
    if len(members) > _MOST_CORRELATED // 4:
        reach = max(planes.beta[ranked[0]], planes.radius[members].min()) + _CORRELATED
        count = max(int((planes.beta[ranked] < reach).sum()), _MOST_CORRELATED // 4)
        ranked = ranked[:count]
    return np.sort(ranked)

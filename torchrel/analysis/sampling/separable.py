"""Separable Monte Carlo."""

import dataclasses

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.integrand import Integrand, Plan
from torchrel.analysis.sampling.sampler import PlainSampler
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.analysis.sampling.tally import Tally
from torchrel.checks import whole_number
from torchrel.engine.accumulate import Chunk, ChunkSums
from torchrel.engine.instance import Instance
from torchrel.errors import InputError
from torchrel.probability.discrete import Samples
from torchrel.probability.streams import Key, Part, RandomStream


class Separable(PlainSampler):
    """Pf = (1/NM) ΣΣ 1[rᵢ ≥ cₖ]: every response sample against every capacity sample.

    Sorting the capacities makes that N log M (Smarslok et al. 2006). A capacity given as `Samples`
    is used as it is; any other is drawn `capacity_samples` times. The standard error includes the
    scatter that both samples cause, and `rel_error` governs the part from the responses.
    """

    name = "separable"
    has_gradient = False
    is_repeatable = False
    can_compile = False
    capacity_samples: int = 2**18

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(capacity_samples=whole_number(self.capacity_samples, "capacity_samples", 2))

    def plan(self, instance: Instance, key: Key) -> Plan:
        if not instance.statement.separates:
            raise InputError("method 'separable' needs response= and capacity=; use method 'auto'")
        return Plan(conditional=True, points=self.points, key=key)

    def simulation(self, instance: Instance, goals: Goals, plan: Plan) -> Simulation:
        return all_pairs(instance, goals, plan, self.capacity_samples)


def all_pairs(
    instance: Instance, goals: Goals, plan: Plan, drawn: int = Separable.capacity_samples
) -> Simulation:
    return _AllPairs(_ByRank(instance, goals, plan, drawn), Separable.name)


class _ByRank(Integrand):
    """Also counts, by a response's rank among the capacities, how each goal depends on it."""

    has_points = False
    no_gradient = (
        "method 'separable' counts pairs of samples, so it has no gradient; use 'conditional', "
        "after fitting a marginal with tr.fit if the capacity is known only by samples"
    )

    def __init__(self, instance: Instance, goals: Goals, plan: Plan, count: int) -> None:
        super().__init__(instance, goals, plan)
        capacities = instance.capacities
        points = RandomStream(
            capacities.dims, (*plan.key, Part.CAPACITIES), instance.device
        ).points(0, count)
        drawn = capacities.from_uniform(capacities.by_mode(points)).sort(1).values
        self.tables: list[Tensor] = []
        self.origins: dict[object, list[int]] = {}  # the modes that use each set of samples
        for name, marginal in capacities.marginals.items():
            for mode in goals.modes.numbers(name):
                if isinstance(marginal, Samples):
                    table = marginal.values
                    origin = tuple(marginal.values.tolist())
                else:
                    table = drawn[mode]
                    origin = (None, capacities.groups[mode])
                self.tables.append(table)
                if capacities.variable[mode] >= 0:
                    self.origins.setdefault(origin, []).append(mode)

    def __call__(self, chunk: Chunk, replicate: int | None = None) -> ChunkSums:
        response = self.instance.respond(self.inputs(self.draw(chunk)), chunk[1]).detach()
        ranks = [
            torch.searchsorted(table.detach(), of_mode, right=True)
            for table, of_mode in zip(self.tables, response, strict=True)
        ]
        shares = [
            rank.double() / len(table) for rank, table in zip(ranks, self.tables, strict=True)
        ]
        p = torch.stack(shares).requires_grad_()
        with torch.enable_grad():
            values = self.goals.from_probabilities(p)
            totals = values[self.goals.sum :].sum(1)
            slopes = torch.stack([torch.autograd.grad(t, p, retain_graph=True)[0] for t in totals])
        by_rank = [
            p.new_zeros(len(slopes), len(table) + 1).index_add_(1, rank, slopes[:, mode])
            for mode, (table, rank) in enumerate(zip(self.tables, ranks, strict=True))
        ]
        values = values.detach()
        if self.looks_for_nan(response):
            failed = self.goals.ceilings(values)[:, None]
            values = torch.where(response.isnan().any(0), failed, values)
        sums = self.summed(values, response)
        return ChunkSums(sums.sums, sums.extras + by_rank)


class _AllPairs(Simulation):
    integrand: _ByRank
    is_repeatable = False

    def doubled(self) -> bool:
        """More responses cannot lessen the error that the capacities' samples cause."""
        system = self.goals.system
        helps = self.tally.scatter[system] > self.final_tally().scatter[system] / 2
        return bool(helps) and super().doubled()

    def final_tally(self) -> Tally:
        """Adds Var(ψ)/M, where ψₖ is the influence of capacity sample k (Hoeffding 1948)."""
        tally = self.tally
        first = self.goals.sum
        variance = torch.zeros_like(tally.scatter)
        squares = torch.zeros_like(tally.scatter)
        unseen = tally.unseen
        for modes in self.integrand.origins.values():
            by_rank = torch.stack([self._sums.extras[2 + mode] for mode in modes])
            influence = by_rank.flip(-1).cumsum(-1).flip(-1)[..., 1:] / tally.count
            size = influence.shape[-1]
            unseen = unseen.clamp(min=1 / size)
            for goals, psi in ((modes, influence[:, 0]), (slice(first, None), influence.sum(0))):
                variance[goals] += psi.var(1) / size
                squares[goals] += (psi**2).mean(1) / size
        pf = tally.pf.detach()
        effective = torch.where(squares > 0, pf**2 / squares, torch.where(pf > 0, torch.inf, 0.0))
        self.diagnostics["capacity_stderr"] = variance[self.goals.system].sqrt().item()
        return dataclasses.replace(
            tally,
            scatter=(tally.scatter**2 + variance).sqrt(),
            effective=torch.where(
                tally.unseen == 0, effective, torch.minimum(tally.effective, effective)
            ),
            unseen=unseen,
        )

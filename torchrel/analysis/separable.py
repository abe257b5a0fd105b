"""Separable Monte Carlo."""

import dataclasses

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.analysis.integrand import Integrand, Plan
from torchrel.analysis.integration import CountedSampler, Integration, Request, plain
from torchrel.analysis.tally import Tally
from torchrel.checks import whole_number
from torchrel.engine.accumulate import Chunk, ChunkSums
from torchrel.engine.study import Instance
from torchrel.errors import InputError
from torchrel.probability.discrete import Samples
from torchrel.probability.streams import RandomStream


class Separable(CountedSampler):
    """Pf = (1/NM) ΣΣ 1[rᵢ ≥ cₖ]: every response sample against every capacity sample.

    Sorting the capacities makes that N log M (Smarslok et al. 2006). A capacity given as `Samples`
    is used as it is; any other is drawn `capacity_samples` times. The standard error includes the
    scatter that both samples cause, and `rel_error` governs the part from the responses.
    """

    name = "separable"
    capacity_samples: int = 2**18

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(capacity_samples=whole_number(self.capacity_samples, "capacity_samples", 2))

    def _sample(self, instance: Instance, goals: Goals, request: Request) -> Integration:
        if not instance.statement.separates:
            raise InputError("method 'separable' needs response= and capacity=; use method 'auto'")
        plan = Plan(conditional=True, points=self.points, key=request.key)
        return plain(all_pairs(instance, goals, plan, self.capacity_samples), request)


def all_pairs(
    instance: Instance, goals: Goals, plan: Plan, drawn: int = Separable.capacity_samples
) -> Integration:
    return _AllPairs(_Ranks(instance, goals, plan, drawn))


class _Ranks(Integrand):
    """Also counts, by a response's rank among the capacities, how each row depends on it."""

    no_gradient = (
        "method 'separable' counts pairs of samples, so it has no gradient; use 'conditional', "
        "after fitting a marginal with tr.fit if the capacity is known only by samples"
    )

    def __init__(self, instance: Instance, goals: Goals, plan: Plan, count: int) -> None:
        super().__init__(instance, goals, plan)
        capacities = instance.capacities
        points = RandomStream(capacities.dims, (*plan.key, 1), instance.device).points(0, count)
        drawn = capacities.from_uniform(capacities.by_mode(points)).sort(1).values
        self.tables: list[Tensor] = []
        self.origins: dict[object, list[int]] = {}  # the modes that use each set of samples
        for name, marginal in capacities.marginals.items():
            for mode in goals.modes.numbers(name):
                if isinstance(marginal, Samples):
                    table, origin = marginal.values, tuple(marginal.values.tolist())
                else:
                    table, origin = drawn[mode], (None, capacities.groups[mode])
                self.tables.append(table)
                if capacities.variable[mode] >= 0:
                    self.origins.setdefault(origin, []).append(mode)

    def __call__(self, chunk: Chunk, replicate: int | None = None) -> ChunkSums:
        response = self.instance.respond(self.inputs(self.draw(chunk)), chunk[1]).detach()
        pairs = list(zip(self.tables, response, strict=True))
        ranks = [torch.searchsorted(table.detach(), r, right=True) for table, r in pairs]
        p = torch.stack(
            [k.to(r.dtype) / len(table) for k, (table, r) in zip(ranks, pairs, strict=True)]
        )
        with torch.enable_grad():
            rows = self.goals.from_probabilities(p.requires_grad_())
            slopes = torch.stack(
                [torch.autograd.grad(row.sum(), p, retain_graph=True)[0] for row in rows[len(p) :]]
            )
        counts = [
            p.new_zeros(len(slopes), len(table) + 1).index_add_(1, rank, slopes[:, mode])
            for mode, (table, rank) in enumerate(zip(self.tables, ranks, strict=True))
        ]
        rows = rows.detach()
        if self.tolerates_nan:
            rows = torch.where(response.isnan().any(0), self.goals.ceilings(rows)[:, None], rows)
        sums = self.summed(rows, response)
        return ChunkSums(sums.sums, sums.extras + counts)


class _AllPairs(Integration):
    integrand: _Ranks

    def __init__(self, integrand: _Ranks) -> None:
        super().__init__(integrand)
        self.method = "separable"

    def doubled(self, budget: int) -> bool:
        """More responses cannot lessen the error that the capacities' samples cause."""
        row = self.goals.system_row
        helps = self.tally.scatter[row] > self.final_tally().scatter[row] / 2
        return bool(helps) and super().doubled(budget)

    def final_tally(self) -> Tally:
        """Adds Var(ψ)/M, where ψₖ is the influence of capacity sample k (Hoeffding 1948)."""
        tally, first = self.tally, self.goals.sum_row
        variance, grain = torch.zeros_like(tally.scatter), torch.zeros_like(tally.scatter)
        unseen = tally.unseen
        for modes in self.integrand.origins.values():
            counts = torch.stack([self._sums.extras[2 + mode] for mode in modes])
            influence = counts.flip(-1).cumsum(-1).flip(-1)[..., 1:] / tally.count
            size = influence.shape[-1]
            unseen = unseen.clamp(min=1 / size)
            for rows, psi in ((modes, influence[:, 0]), (slice(first, None), influence.sum(0))):
                variance[rows] += psi.var(1) / size
                grain[rows] += (psi**2).mean(1) / size
        pf = tally.pf.detach()
        effective = torch.where(grain > 0, pf**2 / grain, torch.where(pf > 0, torch.inf, 0.0))
        self.diagnostics["capacity_stderr"] = variance[self.goals.system_row].sqrt().item()
        return dataclasses.replace(
            tally,
            scatter=(tally.scatter**2 + variance).sqrt(),
            effective=torch.where(
                tally.unseen == 0, effective, torch.minimum(tally.effective, effective)
            ),
            unseen=unseen,
        )

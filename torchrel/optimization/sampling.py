"""The full probabilistic optimization."""

import torch
from torch import Tensor

from torchrel.analysis.goals import Goals
from torchrel.analysis.integration import Integration
from torchrel.analysis.surfaces import Array
from torchrel.analysis.tally import Tally
from torchrel.engine.study import Instance
from torchrel.optimization.assessor import Sampled, assess
from torchrel.optimization.derivatives import by_rows
from torchrel.optimization.margins import index, margins
from torchrel.optimization.run import Run
from torchrel.optimization.successive import Local, matched, successive
from torchrel.probability.special import normal_cdf

_FEWEST = 3  # effective failures, for a mode's gradient to be worth following
_FEW_MODES = 12  # up to which every mode's gradient comes from all the samples
_MOST_FOLLOWED = 48
_SLOPE_SAMPLES = 2**13


class Sampling(Sampled):
    """The sampled probabilities themselves are the constraints, on common random numbers.

    With a marginal for every capacity they are smooth, with exact gradients, and the driver
    works on them directly. Otherwise they are step functions of the design with an estimated
    gradient, and the driver works on each mode's β, linearized within move limits.
    """

    name = "sampling"

    def _solve(self, run: Run, z: Array) -> Array:
        if all(run.first.capacities.smooth) and self.estimator.name not in ("mc", "subset"):
            return successive(
                run, self, z, lambda *at: self._exact(run, *at), reach=1.5, patience=6
            )
        return successive(run, self, z, lambda *at: self._linearized(run, *at), reach=0.2)

    def _exact(self, run: Run, z: Array, moved: float, coarse: float) -> Local:
        with torch.no_grad():
            integration = assess(run, self.estimator, run.instance(z), run.goals, moved, coarse)
        plan = integration.plan
        if coarse > 0.01 and plan.points == "sobol" and self.estimator.name == "auto":
            plan = plan.replace(
                rounds=(min(integration.count, 2**13),)
            )  # enough, so far from the end

        def constraints(instance: Instance, z: Tensor) -> Tensor:
            pf = Integration.repeat(instance, run.goals, plan).tally.pf
            run.assessed()
            return margins(run.goals, pf)

        reach = 1.5 if plan.proposal is None else 0.3  # importance sampling is local
        return Local(margins(run.goals, integration.tally.pf), constraints, reach)

    def _linearized(self, run: Run, z: Array, moved: float, coarse: float) -> Local:
        goals, leaf = run.goals, run.space.tensor(z).requires_grad_()
        count, centre = goals.sum_row, leaf.detach()
        if count <= _FEW_MODES:
            eager = goals.changed(eager=sorted({*range(count), *goals.floors}))
            tally = assess(
                run, self.estimator, run.instance(leaf), eager, moved, coarse, repeatable=False
            ).tally
            pf = tally.pf
        else:
            with torch.no_grad():
                found = assess(run, self.estimator, run.instance(z), goals, moved, coarse)
            tally = found.tally
            pf = _with_leading_slopes(run, found, leaf)
        true = margins(goals, pf)
        beta = index(pf[:count]).clamp(min=-6)
        slopes = leaf.new_zeros(count, len(leaf))
        followed = _followed(goals, tally)
        if followed:
            slopes[followed] = by_rows(beta[followed], leaf)

        def model(instance: Instance, z: Tensor) -> Tensor:
            moved_beta = (beta.detach() + slopes @ (z - centre))[:, None]
            rows = goals.from_probabilities(
                normal_cdf(-moved_beta), normal_cdf(moved_beta), drawn=True
            )
            return margins(goals, rows[:, 0])

        if all(row <= count for row in goals.floors):
            return Local(true.detach(), model)
        return Local(true.detach(), matched(model, run, z, true.detach(), by_rows(true, leaf)))


def _followed(goals: Goals, tally: Tally) -> list[int]:
    """The modes whose gradients are worth a backward pass: the likeliest of those that fail."""
    pf = tally.pf.detach()[: goals.sum_row] * (tally.effective[: goals.sum_row] >= _FEWEST)
    likeliest = pf.argsort(descending=True)[:_MOST_FOLLOWED]
    modes: list[int] = likeliest[pf[likeliest] > 0].tolist()
    return sorted(modes)


def _with_leading_slopes(run: Run, found: Integration, leaf: Tensor) -> Tensor:
    """The probabilities that were `found`, with gradients from the first of their samples."""
    goals = run.goals
    instance = run.instance(leaf)
    events = [goal for goal in goals.floors if goal > goals.sum_row]
    eager = goals.changed(eager=[*_followed(goals, found.tally), *events])
    plan = found.plan.replace(rounds=(min(found.count, _SLOPE_SAMPLES),))
    own = Integration.repeat(instance, eager, plan).tally.pf
    rows = torch.tensor(eager.eager, dtype=torch.long, device=leaf.device)
    relative = own[rows] / own[rows].detach().clamp(min=1e-300)
    pf = found.tally.pf
    pf = pf.index_add(0, rows, pf[rows] * (relative - relative.detach()))
    modes = pf[: goals.sum_row]
    return torch.cat([modes, modes.sum()[None], pf[goals.system_row :]])

"""`sensitivities`: how β changes with every input's mean and deviation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.analysis.api import as_estimator
from torchrel.analysis.estimator import Estimator, findings_of
from torchrel.analysis.goals import one_goal
from torchrel.checks import strict
from torchrel.display import Printable, Table, number
from torchrel.engine.altered import Perturbed
from torchrel.engine.study import Study
from torchrel.errors import ConvergenceError
from torchrel.model.events import Event
from torchrel.model.modes import entry_labels
from torchrel.model.problem import Problem
from torchrel.probability.special import beta_of, normal_log_pdf
from torchrel.probability.streams import Use
from torchrel.progress import Progress, reporting


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    """Of one input or capacity. The errors are NaN for FORM."""

    mean: float
    std: float
    to_mean: float
    """∂β/∂mean, at a fixed deviation."""
    to_std: float
    """∂β/∂std, at a fixed mean."""
    to_mean_stderr: float
    to_std_stderr: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sensitivities(Printable):
    """By label, most influential first. A capacity's is "capacity" or "capacity of mode"."""

    on: str
    beta: float
    inputs: Mapping[str, Sensitivity]
    evaluations: int

    def __getitem__(self, label: str) -> Sensitivity:
        return self.inputs[label]

    def _blocks(self) -> list[str | Table]:
        rows = [
            [
                label,
                *(number(value, 4) for value in (row.mean, row.std, row.to_mean, row.to_std)),
                *(number(row.std * value, 3) for value in (row.to_mean, row.to_std)),
                number(row.std * max(row.to_mean_stderr, row.to_std_stderr), 1),
            ]
            for label, row in self.inputs.items()
        ]
        slopes = ("dβ/dmean", "dβ/dstd", "σ dβ/dmean", "σ dβ/dstd", "their stderr")
        return [
            f"β of {self.on} is {self.beta:.4g}.",
            Table(("input", "mean", "std", *slopes), rows),
        ]


@strict
def sensitivities(
    problem: Problem,
    method: str | Estimator = "auto",
    *,
    design: Mapping[str, Any] | None = None,
    on: str | Event = "system",
    seed: int = 0,
    device: Any = None,
    progress: bool | Progress | None = None,
    **settings: Any,
) -> Sensitivities:
    """The slopes of β in the mean and the deviation of each input and each capacity.

    A family that its mean and deviation define stays in that family. Any other marginal is shifted
    and stretched. A field is one input, whose means move together and whose deviations scale.
    """
    estimator = as_estimator(method, settings)
    with reporting(progress) as report, torch.enable_grad():
        study = Study(problem, seed, device, progress=report)
        with torch.no_grad():
            values = study.at(design).detached().design
        instance = Perturbed(study, values)
        goals = one_goal(instance, on)
        goal = goals.limits[0].goal
        found = findings_of(
            estimator, instance, goals.changed(with_gradient=[goal]), (seed, Use.ESTIMATE)
        )
        pf = found.pf[goal]
        if not found.converged or not 0 < pf < 1:
            reason = "its probability is 0 or 1" if found.converged else found.notes[-1]
            raise ConvergenceError(f"no sensitivities were found, as {reason}")
        leaves = [
            leaf for change in instance.changes.values() for leaf in (change.shift, change.stretch)
        ]
        beta = beta_of(pf.detach())

        def slopes(of: Tensor) -> Tensor:
            parts = torch.autograd.grad(of, leaves, retain_graph=True, materialize_grads=True)
            return torch.cat([part.reshape(-1) for part in parts]) / -normal_log_pdf(beta).exp()

        central = slopes(pf)
        errors = torch.full_like(central, torch.nan)
        if found.replicates is not None:
            each = torch.stack([slopes(replicate) for replicate in found.replicates[goal]])
            # Each replicate has its own β too, and so its own density to divide by.
            off = (found.replicates[goal] - pf).detach() / normal_log_pdf(beta).exp()
            each = each - beta * off[:, None] * central
            errors = each.std(0) / len(each) ** 0.5

    parts = iter(torch.stack([central, errors]).split([leaf.numel() for leaf in leaves], 1))
    inputs = {}
    for name, change in instance.changes.items():
        std = change.std.reshape(-1)
        of_mean = next(parts)
        of_std = torch.where(std > 0, next(parts) / std, 0.0)
        rows = torch.stack(
            [change.mean.reshape(-1), std, of_mean[0], of_std[0], of_mean[1], of_std[1]]
        )
        for label, row in zip(entry_labels(name, change.shift.shape), rows.T.tolist(), strict=True):
            inputs[label] = Sensitivity(**dict(zip(Sensitivity.__annotations__, row, strict=True)))
    order = sorted(inputs, key=lambda label: -abs(inputs[label].to_mean * inputs[label].std))
    return Sensitivities(
        on=goals.limits[0].label,
        beta=beta.item(),
        inputs={label: inputs[label] for label in order},
        evaluations=study.counts.evaluations,
    )

"""`analyze`: the failure probabilities of a design."""

from collections.abc import Mapping
from typing import Any

import torch

from torchrel.analysis.active.estimator import Active
from torchrel.analysis.auto import Auto
from torchrel.analysis.estimator import Estimator, findings_of
from torchrel.analysis.first_order.form import Form
from torchrel.analysis.first_order.sorm import Sorm
from torchrel.analysis.goals import Goals
from torchrel.analysis.life import life_of
from torchrel.analysis.result import Analysis
from torchrel.analysis.sampling.conditional import Conditional
from torchrel.analysis.sampling.crude import MonteCarlo
from torchrel.analysis.sampling.importance import Importance
from torchrel.analysis.sampling.lines import LineSampling
from torchrel.analysis.sampling.separable import Separable
from torchrel.analysis.sampling.simulation import DEFAULT_ERROR
from torchrel.analysis.sampling.subset import Subset
from torchrel.analysis.verdicts import assemble, settings_of
from torchrel.checks import strict
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study
from torchrel.engine.transforms.guards import transformable
from torchrel.errors import ConvergenceError
from torchrel.model.problem import Problem
from torchrel.probability.streams import Use
from torchrel.progress import Progress, reporting
from torchrel.settings import choose

METHODS: dict[str, type[Estimator]] = {
    method.name: method
    for method in (
        Auto,
        MonteCarlo,
        Conditional,
        Separable,
        Form,
        Sorm,
        Importance,
        Subset,
        LineSampling,
        Active,
    )
}


@strict
@transformable
def analyze(
    problem: Problem,
    method: str | Estimator = "auto",
    *,
    design: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: Any = None,
    dtype: torch.dtype = torch.float64,
    distributed: bool = True,
    progress: bool | Progress | None = None,
    **settings: Any,
) -> Analysis:
    """The failure probabilities of `problem` at `design`, as tensors that autograd can follow.

    Args:
        method: a name, a settings object, or your own `extend.Estimator`.
            Further keywords change its settings.
        design: values by name. A variable that is left out takes its start.
        dtype: the precision of the model's inputs. Tails and sums stay in float64.
        distributed: share the samples among the ranks of `torch.distributed`, if it is running.
        progress: by default, long work shows it in a terminal or a notebook. False never does, True
            also writes to a log, and a function is called with (task, done, total).

    Raises:
        ConvergenceError: if a search fails, or a method other than "auto" cannot reach the
            `rel_error` that you gave it. Its `partial` is the result so far.
    """
    estimator = as_estimator(method, settings)
    with reporting(progress) as report:
        study = Study(problem, seed, device, dtype, distributed, report)
        instance = study.at(design)
        require_same_on_ranks(instance, estimator.name)
        budget = estimator.budget(study.evaluator.effort)
        if budget is not None and (estimator.max_evaluations or study.evaluator.is_expensive):
            budget -= study.evaluator.uncounted_runs
        with study.counts.within(budget):
            goals = Goals(instance).changed(decides=not estimator.has_set_accuracy)
            found = findings_of(estimator, instance, goals, (study.seed, Use.ESTIMATE))
            life = life_of(instance, goals, found, DEFAULT_ERROR)
    result = assemble(instance, goals, found, settings_of(estimator, study), life)
    if not result.converged and estimator.has_set_accuracy and not estimator.is_automatic:
        raise ConvergenceError(found.notes[-1], result)
    return result


def as_estimator(method: Any, settings: Mapping[str, Any]) -> Estimator:
    return choose(method, settings, METHODS, Estimator)


def require_same_on_ranks(instance: Instance, method: str) -> None:
    study = instance.study
    if study.ranks.size == 1:
        return
    with torch.no_grad():
        u = study.tensor([[0.5]]).expand(1, instance.dims)
        margins = instance.margins(u, check=False).flatten().tolist()
    study.counts.evaluations = 0
    study.ranks.require_same((study.seed, method), margins)

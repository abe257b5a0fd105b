"""`analyze`: the failure probabilities of a design."""

from collections.abc import Mapping
from typing import Any

import torch

from torchrel.analysis.auto import Auto
from torchrel.analysis.conditional import Conditional
from torchrel.analysis.crude import MonteCarlo
from torchrel.analysis.form import Form
from torchrel.analysis.goals import Goals
from torchrel.analysis.importance import Importance
from torchrel.analysis.method import Method, assemble, settings_of
from torchrel.analysis.result import Analysis
from torchrel.analysis.separable import Separable
from torchrel.analysis.sorm import Sorm
from torchrel.analysis.subset import Subset
from torchrel.checks import strict
from torchrel.engine.study import Instance, Study
from torchrel.errors import ConvergenceError
from torchrel.model.problem import Problem
from torchrel.progress import Progress, reporting
from torchrel.settings import choose

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (Auto, MonteCarlo, Conditional, Separable, Form, Sorm, Importance, Subset)
}


@strict
def analyze(
    problem: Problem,
    method: str | Method = "auto",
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
        method: a name or a settings object. Further keywords change its settings.
        design: values by name. A variable that is left out takes its start.
        dtype: the precision of the model's inputs. Tails and sums stay in float64.
        distributed: share the samples among the ranks of `torch.distributed`, if it is running.
        progress: by default, long work shows it in a terminal or a notebook. False never does, True
            also writes to a log, and a function is called with (task, done, total).

    Raises:
        ConvergenceError: if a search fails, or a method other than "auto" cannot reach the
            `rel_error` that you gave it. Its `partial` is the result so far.
    """
    chosen = choose(method, settings, METHODS)
    with reporting(progress) as report:
        instance = Study(problem, seed, device, dtype, distributed, report).at(design)
        require_same_on_ranks(instance, chosen)
        goals = Goals(instance).changed(decides=getattr(chosen, "rel_error", 0) is None)
        found = chosen._run(instance, goals, (instance.study.seed, 0))
    result = assemble(instance, goals, found, settings_of(chosen, instance.study))
    best_effort = isinstance(chosen, Auto) or getattr(chosen, "rel_error", 0) is None
    if not result.converged and not best_effort:
        raise ConvergenceError(found.notes[-1], result)
    return result


def require_same_on_ranks(instance: Instance, method: object) -> None:
    study = instance.study
    if study.ranks.size > 1:
        with torch.no_grad():
            u = study.tensor([[0.5]]).expand(1, instance.dims)
            margins = [f"{g:.9g}" for g in instance.margins(u, check=False).flatten().tolist()]
        study.counts.evaluations = 0
        study.ranks.require_same((study.seed, margins, getattr(method, "name", "")))

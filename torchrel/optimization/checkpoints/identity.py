"""What tells one study from another, so that none takes another's checkpoint for its own.

It is plain data that depends on no class's name, and on no setting that has its default.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchrel.analysis.goals import Goals
from torchrel.checks import irregular
from torchrel.files.storage import encode
from torchrel.model.catalogue import Catalogue
from torchrel.model.design import Design
from torchrel.model.events import Gate
from torchrel.optimization.run import Run, Strategy
from torchrel.optimization.strategies.deterministic import factored_margins
from torchrel.settings import changed_fields, plain_data

_MAY_CHANGE = ("max_evaluations", "max_iterations")  # so that a run that ran out can go on
_ASIDE = 0.1  # from the start, where two costs can agree by chance, as at a round number


def identity_of(run: Run, strategy: Strategy) -> dict[str, Any]:
    """It takes one evaluation of the model."""
    study = run.study
    space = run.space
    first = run.first
    with torch.no_grad():
        if study.evaluator.is_expensive:  # the run at the means, which the journal has
            model = factored_margins(first)
        else:
            model = first.margins(study.tensor([[0.5]]).expand(1, first.dims), check=False)[:, 0]
        spreads = [marginal.std.sum() for _, marginal in first.marginals]
        designs = [first]
        if not study.statement.has_outside_part:
            aside = space.start + _ASIDE * irregular(len(space)).numpy()
            designs.append(run.instance(np.clip(aside, space.low, space.high)))
        costs = [design.cost() for design in designs]
        constraints = [
            [part.sum(), part.square().sum()]
            for design in designs
            for part in design.constraints().values()
        ]
    settings = {
        k: plain_data(v) for k, v in changed_fields(strategy).items() if k not in _MAY_CHANGE
    }
    targets = [[goal_data(run.goals, limit.goal), limit.pf] for limit in run.goals.limits]
    factors = [_factors(study.problem.safety_factor), _factors(study.problem.knockdown)]
    identity: dict[str, Any] = encode(
        {
            "method": {"name": strategy.name, **settings},
            "precision": torch.finfo(study.dtype).bits,
            "seed": study.seed,
            "design": [list(first.design), space.start.sum(), space.low.sum(), space.high.sum()],
            "list of choices": [_choices(variable) for variable in study.problem.design.values()],
            "target": targets,
            "system": gate_data(run.goals.gates[0]),
            "model": [model, costs[0], spreads],
            "cost": costs,
            "set of constraints": constraints,
            "safety factor": factors,
            "continuation": study.statement.stages,
        }
    )
    return identity


def goal_data(goals: Goals, goal: int) -> Any:
    """A mode's label, "sum", or an event."""
    return gate_data(goals.gate(goal)) if goals.is_event(goal) else goals.label(goal)


def gate_data(gate: Gate) -> str:
    """Such as "2(0,1,!1(2,3))": at least 2 of modes 0, 1, and the negation of 1 of modes 2, 3."""
    parts = ",".join(gate_data(p) if isinstance(p, Gate) else str(p) for p in gate.parts)
    return f"{'!' if gate.negated else ''}{gate.k}({parts})"


def _choices(variable: Design) -> Any:
    choices = variable.choices
    return list(choices.columns.values()) if isinstance(choices, Catalogue) else choices


def _factors(given: Any) -> Any:
    if isinstance(given, Mapping):
        return sorted([name, float(value)] for name, value in given.items())
    return None if given is None else float(given)

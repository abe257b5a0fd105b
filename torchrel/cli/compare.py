"""Every optimizer on one problem."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torchrel as tr
from torchrel.checks import one_of
from torchrel.display import Printable, Table, number, probability
from torchrel.files.storage import Storable
from torchrel.optimization.api import STRATEGIES
from torchrel.progress import Progress


@dataclass(frozen=True, kw_only=True)
class Entry:
    """`pf` is the checked probability of the target that is nearest to being missed."""

    method: str
    seconds: float
    cost: float | None = None
    pf: float | None = None
    target: float | None = None
    met: bool | None = None
    assessments: int | None = None
    evaluations: int | None = None
    refusal: str | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison(Printable, Storable):
    _format = "torchrel comparison"

    problem: str
    seed: int
    methods: tuple[Entry, ...]

    def _blocks(self) -> list[str | Table]:
        words = {True: "met", False: "MISSED", None: "-"}
        rows = [
            [
                e.method,
                number(e.cost),
                *("-" if p is None else probability(p) for p in (e.pf, e.target)),
                words[e.met],
                str(e.assessments),
                f"{e.evaluations:,}",
                f"{e.seconds:.1f}",
            ]
            for e in self.methods
            if e.refusal is None
        ]
        return [
            f"{self.problem}, seed {self.seed}",
            Table(
                (
                    "method",
                    "cost",
                    "checked Pf",
                    "target",
                    "verdict",
                    "assessments",
                    "evaluations",
                    "seconds",
                ),
                rows,
            ),
            "\n".join(f"{e.method}: {e.refusal}" for e in self.methods if e.refusal),
        ]


def compare(
    problem: tr.Problem, methods: Sequence[str], report: Progress, seed: int, **options: Any
) -> Comparison:
    names = [one_of(name, "method", STRATEGIES) for name in methods] or [
        name for name, kind in STRATEGIES.items() if not kind.is_automatic
    ]
    entries = []
    errors = []
    for done, name in enumerate(names):
        report("methods", done, len(names))
        began = time.perf_counter()
        try:
            best = tr.optimize(problem, name, seed=seed, progress=report, **options)
        except (tr.InputError, tr.ConvergenceError, tr.GradientError) as error:
            errors.append(error)
            entries.append(
                Entry(method=name, seconds=time.perf_counter() - began, refusal=str(error))
            )
            continue
        assert best.check is not None
        worst = max(
            best.check.targets, key=lambda verdict: verdict.pf / verdict.target, default=None
        )
        entries.append(
            Entry(
                method=name,
                seconds=time.perf_counter() - began,
                cost=best.cost,
                pf=worst.pf if worst else best.check.pf.item(),
                target=worst.target if worst else None,
                met=best.check.met,
                assessments=best.assessments,
                evaluations=best.evaluations,
            )
        )
    if len(errors) == len(names):
        raise errors[0]
    return Comparison(problem=problem.name, seed=seed, methods=tuple(entries))

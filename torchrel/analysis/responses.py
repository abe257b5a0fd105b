"""Reliability straight from a table of an outside solver's responses."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchrel.analysis.goals import Goals
from torchrel.analysis.inverse.sufficiency import Sufficiency, find_sufficiency, wanted_betas
from torchrel.analysis.result import Analysis
from torchrel.analysis.sampling.integrand import Integrand, Plan
from torchrel.analysis.sampling.jumps import Roughness
from torchrel.analysis.sampling.separable import all_pairs
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.analysis.verdicts import assemble
from torchrel.checks import finite_tensor, strict
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study
from torchrel.errors import InputError
from torchrel.files.tables import DataTable
from torchrel.model.events import Event, Series
from torchrel.model.problem import Problem
from torchrel.probability.families import Uniform
from torchrel.probability.streams import REPLICATES


@strict
class Responses:
    """Independent samples of each mode's response, a row for each, with no model behind them.

    Args:
        data: a dict of columns by mode, or the path of a CSV, TSV or xlsx file.
        capacity: by mode, as for a `Problem`. It names the columns that are read.
        sheet, decimal, encoding: for a file that leaves them in doubt.
    """

    def __init__(
        self,
        data: Any,
        capacity: Mapping[str, Any],
        *,
        system: Event | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        if not isinstance(capacity, Mapping) or not capacity:
            raise InputError("capacity must be a dict with an entry for each column of responses")
        name = "responses"
        self._notes = list[str]()
        if isinstance(data, str | os.PathLike):
            table = DataTable(data, list(capacity), sheet=sheet, decimal=decimal, encoding=encoding)
            name = table.path.name
            data = {mode: table.numbers(mode) for mode in capacity}
            self._notes = table.notes
        if not isinstance(data, Mapping) or not set(capacity) <= set(data):
            raise InputError(f"data must be a file, or a dict with the columns {list(capacity)}")
        columns = {mode: finite_tensor(data[mode], f"data[{mode!r}]").cpu() for mode in capacity}
        lengths = {len(column) if column.dim() else 0 for column in columns.values()}
        self._count = count = min(lengths)
        if len(lengths) > 1 or count < 2 * REPLICATES:
            raise InputError(
                f"the columns need one length, of at least {2 * REPLICATES}, not {sorted(lengths)}"
            )
        # A table may be sorted, and each replicate must be a fair sample of it.
        order = torch.from_numpy(np.random.default_rng(0).permutation(count))
        self._problem = Problem(
            name=name,
            random={"row": Uniform(low=0, high=count)},
            response=lambda row: {
                mode: column[order[row.long()]] for mode, column in columns.items()
            },
            capacity=capacity,
            system=system or Series(),
        )

    def _setting(self, conditional: bool) -> tuple[Instance, Plan]:
        plan = Plan(
            conditional=conditional,
            points="rows",
            key=(self._count,),
            rounds=(self._count,),
            roughness=Roughness(),  # nothing moves the rows
        )
        return Study(self._problem, distributed=False).at(), plan

    def analyze(self) -> Analysis:
        """Every row against the capacities' distributions, or against all their samples."""
        instance, plan = self._setting(conditional=True)
        goals = Goals(instance)
        sampled = instance.capacities.has_samples
        if sampled:
            simulation = all_pairs(instance, goals, plan)
        else:
            simulation = Simulation(Integrand(instance, goals, plan))
        simulation.extend(self._count)
        simulation.notes += self._notes
        return assemble(instance, goals, simulation.findings(None), {})

    @strict
    def sufficiency(
        self,
        *,
        pf: Any = None,
        beta: Any = None,
        on: str | Event = "system",
        extrapolate: bool = False,
    ) -> Sufficiency:
        """As `tr.sufficiency`, on these samples."""
        instance, plan = self._setting(conditional=True)
        plan = plan.replace(conditional=instance.capacities.are_all_smooth)
        return find_sufficiency(instance, on, wanted_betas(pf, beta), plan, extrapolate)

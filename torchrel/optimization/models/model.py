"""What the loop asks of a quick model."""

import math
from typing import ClassVar

import numpy as np
from torch import Tensor

from torchrel.analysis.first_order.surfaces import Array, Index
from torchrel.analysis.goals import Goals
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.engine.instance import Instance
from torchrel.optimization.run import Run

# The phases of the loop, as a checkpoint stores them.
APPROACHING = "approaching"
CORRECTING = "correcting"
LANDING = "landing"
CHOOSING = "choosing"
DONE = "done"


class QuickModel:
    """Gives the β of each of its `goals.limits` at any design, from some smooth quantities.

    What must survive a stop goes in `run.remembered`, under its `name`. This base has no
    quantities, for a problem that asks for no probability.
    """

    name: ClassVar[str] = "none"
    remark_on_leaving: ClassVar[str] = ""
    needs_samples: ClassVar[bool] = False
    """Whether it is made from an assessment's samples, which must then be repeatable."""
    follows_design: ClassVar[bool] = False
    """Whether it stays valid through a whole solve, so that one step goes all the way."""
    costs_a_run_each: ClassVar[bool] = False
    """Or else one evaluation gives all its quantities."""

    reach = math.inf
    """How far from the last design it can be trusted."""

    def __init__(self, run: Run, goals: Goals) -> None:
        self.run = run
        self.goals = goals
        self.tilt = np.zeros(len(run.space))
        """What sampling adds to the gradient of the Lagrangian."""

    @property
    def owners(self) -> Index:
        """For each quantity, a number that stays the same from one design to the next."""
        return np.arange(len(self.goals.limits))

    def centre(self, instance: Instance, phase: str) -> bool:
        """Make it accurate near this design. Returns whether it can describe the problem."""
        return True

    def learn(self, instance: Instance, simulation: Simulation, phase: str, error: float) -> bool:
        """From an assessment that found it `error` off in β. Returns whether it can go on."""
        return True

    def follow(self) -> bool:
        """After each iteration of a driver. Returns whether it can go on."""
        return True

    def quantities(self, instance: Instance, rows: Index | None = None) -> Tensor:
        """Those with these numbers, or all. Autograd can follow them, and the least matter most."""
        every = self.indices(instance)
        return every if rows is None else every[rows.tolist()]

    def combine(self, quantities: Array) -> tuple[Array, Array]:
        """Each limit's β, and the Jacobian."""
        return quantities, np.eye(len(quantities))

    def indices(self, instance: Instance) -> Tensor:
        """Each limit's β, which autograd can follow."""
        return instance.study.tensor([])

    def curves(self, instance: Instance) -> Tensor | None:
        """The system's probability by each year's end and then its yearly rates, if it has them."""
        return None

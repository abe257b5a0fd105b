"""The best combination of nearby choices, if the effects of single changes add up."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from torchrel.analysis.first_order.surfaces import Array
from torchrel.optimization.run import Run

Slacks = Callable[[Array], tuple[Array, Array]]
"""From some values, what must be at least 0, and its Jacobian."""

_STEP = 1e-5  # of a continuous variable, for its slopes
_REACH = 0.3  # and the most that it may move
_CUTS = 20
_CLOSE = 2e-3  # in a slack, at which the cuts describe it well enough
_NODES = 3000  # of one branch and bound
_PRICE = 100.0  # of a shortfall, beside 1 for the largest change in cost
_ROUNDING = 1e-9
_INFEASIBLE = 2  # the status by which `milp` says that it has proved so


@dataclass(frozen=True)
class Trial:
    """A design's cost, the values of its limits, and the problem's own constraints."""

    z: Array
    cost: float
    values: Array
    constraints: Array

    @property
    def flat(self) -> Array:
        return np.concatenate([[self.cost], self.values, self.constraints])


class Neighbourhood:
    """A column for each change of one entry: a 0 or 1 for each of its `options`, or else a step."""

    def __init__(
        self,
        run: Run,
        centre: Trial,
        options: dict[int, Array],
        tried: Callable[[Array], Trial],
        slacks: Slacks,
    ) -> None:
        self._run = run
        self._slacks = slacks
        self.centre = centre
        z = centre.z
        low = run.space.low
        high = run.space.high
        moves = [(entry, value) for entry, values in options.items() for value in values]
        free = [entry for entry in np.flatnonzero(low < high).tolist() if entry not in options]
        steps = np.where(z[free] + _STEP <= high[free], _STEP, -_STEP)
        columns = []
        for entry, value in [*moves, *zip(free, z[free] + steps, strict=True)]:
            moved = z.copy()
            moved[entry] = value
            columns.append((centre if value == z[entry] else tried(moved)).flat - centre.flat)
        effects = np.transpose(columns) / np.r_[np.ones(len(moves)), steps]
        is_defined = np.isfinite(effects).all(0)
        self._effects = np.where(is_defined, effects, 0.0)
        self._entries = np.array([entry for entry, _ in moves] + free)
        self._values = np.array([value for _, value in moves])
        self._is_choice = np.arange(len(self._entries)) < len(moves)
        self._low = np.r_[np.zeros(len(moves)), np.maximum(low - z, -_REACH)[free]] * is_defined
        self._high = np.r_[np.ones(len(moves)), np.minimum(high - z, _REACH)[free]] * is_defined
        self._cost_scale = np.abs(self._effects[0]).max() or 1.0
        self._cuts: list[Array] = [centre.values]

    def best(
        self,
        seen: Collection[Array] = (),
        below: float = np.inf,
        leeway: float = 0.0,
        *,
        may_fall_short: bool = False,
        is_relaxed: bool = False,
    ) -> tuple[Array, float] | None:
        """The cheapest design that is not `seen` and costs `below` that, and its cost; or None.

        The slacks may be as low as -`leeway`. They are concave in the values, so their tangents
        close in on them from outside (Duran and Grossmann 1986).
        """
        count = len(self.centre.values)
        of_values = self._effects[1 : 1 + count]
        fixed = self._fixed_rows(seen, below, leeway)
        for _ in range(_CUTS):
            rows = list(fixed)
            for values in self._cuts:
                slacks, jacobian = self._slacks(values)
                least = -leeway - slacks - jacobian @ (self.centre.values - values)
                rows.append(_elastic(jacobian @ of_values, least))
            found = self._solved(rows, may_fall_short, is_relaxed)
            if found is None:
                return None
            amounts = found[:-1]
            values = self.centre.values + of_values @ amounts
            if (self._slacks(values)[0] + found[-1] >= -leeway - _CLOSE).all():
                break
            self._cuts.append(values)
        return self._design(amounts), self.centre.cost + self._effects[0] @ amounts

    def _solved(
        self, rows: list[tuple[Array, Array, Array]], may_fall_short: bool, is_relaxed: bool
    ) -> Array | None:
        """The amounts and the shortfall; None if there are none, or if none could be found."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        for nodes, presolves in ((_NODES, False), (10 * _NODES, True)):
            found = milp(
                np.r_[self._effects[0] / self._cost_scale, _PRICE],
                constraints=[LinearConstraint(*row) for row in rows if len(row[0])],
                integrality=np.r_[self._is_choice & (not is_relaxed), 0],
                bounds=Bounds(
                    np.r_[self._low, 0], np.r_[self._high, np.inf if may_fall_short else 0]
                ),
                options={"node_limit": nodes, "presolve": presolves},
            )
            if found.x is not None or found.status == _INFEASIBLE:
                return None if found.x is None else np.asarray(found.x)
        self._run.note(
            "An integer program was cut short, so a cheaper combination of the choices may exist."
        )
        return None

    def _fixed_rows(
        self, seen: Collection[Array], below: float, leeway: float
    ) -> list[tuple[Array, Array, Array]]:
        centre = self.centre
        count = len(centre.values)
        entries = self._entries[self._is_choice]
        of_entry = np.unique(entries)[:, None] == np.where(self._is_choice, self._entries, -1)
        rows = [_rigid(of_entry, 1, 1)]
        repeats = np.zeros((len(seen), len(self._entries)))
        for row, z in zip(repeats, seen, strict=True):
            row[self._is_choice] = np.abs(z[entries] - self._values) < _ROUNDING
        rows.append(_rigid(repeats[repeats.sum(1) == len(of_entry)], 0, len(of_entry) - 1))
        if np.isfinite(below):
            most = (below - centre.cost) / self._cost_scale - 1e3 * _ROUNDING
            rows.append(_rigid(self._effects[:1] / self._cost_scale, -np.inf, most))

        of_constraints = self._effects[1 + count :]
        sizes = np.abs(of_constraints).max(1, initial=0) + np.abs(centre.constraints) + 1e-300
        least = -max(leeway, 0.0) - centre.constraints / sizes
        rows.append(_elastic(of_constraints / sizes[:, None], least))
        return rows

    def _design(self, amounts: Array) -> Array:
        z = self.centre.z.copy()
        is_taken = amounts[self._is_choice] > 0.5
        z[self._entries[self._is_choice][is_taken]] = self._values[is_taken]
        z[self._entries[~self._is_choice]] += amounts[~self._is_choice]
        return z


def _rigid(matrix: np.ndarray, low: float, high: float) -> tuple[Array, Array, Array]:
    ones = np.ones(len(matrix))
    return np.c_[matrix, 0 * ones], low * ones, high * ones


def _elastic(matrix: Array, least: Array) -> tuple[Array, Array, Array]:
    """Rows that the last variable, a shortfall, may make up for."""
    ones = np.ones(len(matrix))
    return np.c_[matrix, ones], least, np.inf * ones

"""The best combination of nearby choices, if the effects of single changes add up."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from torchrel.analysis.first_order.surfaces import Array
from torchrel.optimization.run import Run

Combined = Callable[[Array], tuple[Array, Array]]
"""From some values: their part in the cost, the slacks, and their part in the problem's own
constraints; and the Jacobian."""

Rows = tuple[Array, Array, Array]
"""A matrix over the amounts, the values' cost and a shortfall; and the bounds of each row."""

_STEP = 1e-5  # of a continuous variable, for its slopes
_REACH = 0.3  # and the most that it may move
_CUTS = 20
_CLOSE = 2e-3  # in a slack, at which the cuts describe it well enough
_CLOSE_COST = 1e-4  # likewise, of the largest change in cost
_SHARE = 0.1  # of a limit on a probability: the least unit, where that is far below it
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
    """A column for each change of one entry: a 0 or 1 for each of its `options`, or else a step.

    Only the values and what `tried` gives besides must add up. What is `combined` of the values is
    convex in the cost and concave elsewhere, so its tangents close in on it from outside (Duran
    and Grossmann 1986).
    """

    def __init__(
        self,
        run: Run,
        centre: Trial,
        options: dict[int, Array],
        tried: Callable[[Array], Trial],
        combined: Combined,
    ) -> None:
        self._run = run
        self._centre = centre
        self._combined = combined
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
        self._entries = np.array([entry for entry, _ in moves] + free)
        self._values = np.array([value for _, value in moves])
        self._is_choice = np.arange(len(self._entries)) < len(moves)
        self._low = np.r_[np.zeros(len(moves)), np.maximum(low - z, -_REACH)[free]] * is_defined
        self._high = np.r_[np.ones(len(moves)), np.minimum(high - z, _REACH)[free]] * is_defined

        of_cost, self._of_values, of_constraints = np.split(
            np.where(is_defined, effects, 0.0), [1, 1 + len(centre.values)]
        )
        self._cuts = [(centre.values, *combined(centre.values))]
        rates = np.abs(self._cuts[0][2]).sum(1)
        slacks = len(rates) - 1 - len(of_constraints)
        self._explicit = np.r_[of_cost, np.zeros((slacks, len(columns))), of_constraints]
        self._at_centre = np.r_[np.zeros(1 + slacks), centre.constraints]
        # What is made of the values is measured in their unit, and else by its largest change.
        self._is_in_values = rates > 0
        sizes = np.abs(self._explicit).max(1) + np.abs(self._at_centre)
        self._scales = np.where(self._is_in_values, np.maximum(rates, _SHARE * sizes), sizes)
        self._scales[0] = sizes[0] or rates[0]
        self._scales[1 : 1 + slacks] = 1
        self._scales[self._scales == 0] = 1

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

        The slacks may be as low as -`leeway`.
        """
        fixed = self._fixed_rows(seen, below)
        leeways = np.where(self._is_in_values, leeway, max(leeway, 0.0))
        for _ in range(_CUTS):
            rows = [*fixed, *(self._tangent(*cut, leeways) for cut in self._cuts)]
            found = self._solved(rows, may_fall_short, is_relaxed)
            if found is None:
                return None
            amounts, (priced, shortfall) = found[:-2], found[-2:]
            values = self._centre.values + self._of_values @ amounts
            parts, jacobian = self._combined(values)
            scaled = (self._at_centre + self._explicit @ amounts + parts) / self._scales
            is_met = (scaled + shortfall + leeways >= -_CLOSE)[1:].all()
            if is_met and parts[0] / self._scales[0] <= priced + _CLOSE_COST:
                break
            self._cuts.append((values, parts, jacobian))
        return self._design(amounts), self._centre.cost + scaled[0] * self._scales[0]

    def _tangent(self, values: Array, parts: Array, jacobian: Array, leeways: Array) -> Rows:
        """The values' cost is at least its tangent, and a shortfall may make up for any other."""
        constant = (
            self._at_centre + parts + jacobian @ (self._centre.values - values)
        ) / self._scales
        slopes = jacobian @ self._of_values
        slopes[1:] += self._explicit[1:]
        is_cost = np.arange(len(parts)) == 0
        matrix = np.c_[slopes / self._scales[:, None], -1.0 * is_cost, ~is_cost]
        least = np.where(is_cost, -np.inf, -leeways - constant)
        return matrix, least, np.where(is_cost, -constant, np.inf)

    @property
    def _costs(self) -> Array:
        return np.append(self._explicit[0] / self._scales[0], 1)

    def _solved(self, rows: list[Rows], may_fall_short: bool, is_relaxed: bool) -> Array | None:
        """None if there is no solution, or if none could be found."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        most_short = np.inf if may_fall_short else 0
        for nodes, presolves in ((_NODES, False), (10 * _NODES, True)):
            found = milp(
                np.append(self._costs, _PRICE),
                constraints=[LinearConstraint(*row) for row in rows if len(row[0])],
                integrality=np.r_[self._is_choice & (not is_relaxed), 0, 0],
                bounds=Bounds(np.r_[self._low, -np.inf, 0], np.r_[self._high, np.inf, most_short]),
                options={"node_limit": nodes, "presolve": presolves},
            )
            if found.x is not None or found.status == _INFEASIBLE:
                return None if found.x is None else np.asarray(found.x)
        self._run.note(
            "An integer program was cut short, so a cheaper combination of the choices may exist."
        )
        return None

    def _fixed_rows(self, seen: Collection[Array], below: float) -> list[Rows]:
        entries = self._entries[self._is_choice]
        of_entry = np.unique(entries)[:, None] == np.where(self._is_choice, self._entries, -1)
        repeats = np.zeros((len(seen), len(self._entries)))
        for row, z in zip(repeats, seen, strict=True):
            row[self._is_choice] = np.abs(z[entries] - self._values) < _ROUNDING
        most = (below - self._centre.cost) / self._scales[0] - 1e3 * _ROUNDING
        return [
            _between(of_entry, 1, 1),
            _between(repeats[repeats.sum(1) == len(of_entry)], 0, len(of_entry) - 1),
            (np.append(self._costs, 0)[None], np.array([-np.inf]), np.array([most])),
        ]

    def _design(self, amounts: Array) -> Array:
        z = self._centre.z.copy()
        is_taken = amounts[self._is_choice] > 0.5
        z[self._entries[self._is_choice][is_taken]] = self._values[is_taken]
        z[self._entries[~self._is_choice]] += amounts[~self._is_choice]
        return z


def _between(of_amounts: np.ndarray, low: float, high: float) -> Rows:
    ones = np.ones(len(of_amounts))
    return np.c_[of_amounts, 0 * ones, 0 * ones], low * ones, high * ones

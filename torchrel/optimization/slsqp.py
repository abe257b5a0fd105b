"""SciPy's SLSQP as a driver."""

import numpy as np

from torchrel.analysis.surfaces import Array
from torchrel.optimization.program import Driver, Point, Program, State, violation

_PENALTY = 100.0


class SLSQP(Driver):
    """Sequential quadratic programming (Kraft 1988): the default, up to a few hundred variables.

    One more variable relaxes every constraint at a high price, so that each quadratic subproblem
    has a solution. A step to where the model is undefined costs more than any other, and is
    shortened.
    """

    name = "slsqp"

    def _improve(
        self, program: Program, start: Point, scales: Array, box: tuple[Array, Array], state: State
    ) -> tuple[Point | None, bool]:
        from scipy.optimize import minimize

        tape, scales = _Tape(program, start, state), state.setdefault("scales", scales)
        first = tape.values(start.z)
        count, slack = len(first) - 1, violation(first, scales)
        unit = _units(tape.jacobian(start.z)[0] / scales[0]) if program.nearly_linear else 1.0

        def design(x: Array) -> Array:
            return x[:-1] * unit

        def cost(x: Array) -> float:
            values = tape.values(design(x))
            if not np.isfinite(values).all():
                return 10 + 2 * _PENALTY * slack
            return float((values[0] - first[0]) / scales[0] + _PENALTY * x[-1])

        def constraints(x: Array) -> Array:
            values = tape.values(design(x))
            return values[1:] / scales[1:] + x[-1] if np.isfinite(values).all() else np.zeros(count)

        def slopes(x: Array) -> Array:
            return np.column_stack(
                [tape.jacobian(design(x)) * unit / scales[:, None], np.r_[_PENALTY, np.ones(count)]]
            )

        result = minimize(
            cost,
            np.r_[start.z / unit, slack],
            jac=lambda x: slopes(x)[0].copy(),
            method="SLSQP",
            bounds=[*zip(box[0] / unit, box[1] / unit, strict=True), (0, slack + 1)],
            constraints=[{"type": "ineq", "fun": constraints, "jac": lambda x: slopes(x)[1:]}]
            * bool(count),
            options={
                "maxiter": max(1, min(200, self.max_iterations - state["iterations"])),
                "ftol": self._precision(program) / 10,
            },
        )
        state["iterations"] += max(result.nit, 1)
        del state["tape"], state["scales"]
        end = tape.point(np.clip(design(result.x), *box))

        def merit(point: Point) -> float:
            return float(point.values[0] / scales[0] + _PENALTY * violation(point.values, scales))

        allowance = 10 * _PENALTY * self._precision(program)
        return (end if end.defined and merit(end) <= merit(start) + allowance else None), False


def _units(shares: Array) -> Array:
    """Units in which the cost's curvature is about 1, as SLSQP assumes at first.

    In logarithms, a weight's curvature in a variable is that variable's share of it. Powers of two
    convert without rounding, which the tape needs.
    """
    units: Array = 2.0 ** np.round(-np.log2(np.clip(np.abs(shares), 0.002, 1)) / 2)
    return units


class _Tape:
    """Evaluations, kept in the state. SLSQP cannot be resumed, but it can be replayed for free."""

    def __init__(self, program: Program, start: Point, state: State) -> None:
        self.program, self.last = program, start
        self.entries: dict[str, dict[str, Array]] = state.setdefault("tape", {})

    def point(self, z: Array) -> Point:
        if not np.array_equal(z, self.last.z):
            self.last = self.program(z)
        return self.last

    def _entry(self, z: Array) -> dict[str, Array]:
        return self.entries.setdefault(z.tobytes().hex(), {})

    def values(self, z: Array) -> Array:
        entry = self._entry(z)
        if "values" not in entry:
            entry["values"] = self.point(z).values
        return entry["values"]

    def jacobian(self, z: Array) -> Array:
        entry = self._entry(z)
        if "jacobian" not in entry:
            point = self.point(z)
            entry["jacobian"] = (
                point.jacobian if point.defined else np.zeros((len(point.values), len(z)))
            )
            if point.defined:
                self.program.on_iterate(point)
        return entry["jacobian"]

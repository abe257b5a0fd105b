"""SciPy's SLSQP as a driver."""

from dataclasses import dataclass, field

import numpy as np

from torchrel.analysis.first_order.surfaces import Array
from torchrel.optimization.drivers.driver import Driver, DriverState
from torchrel.optimization.drivers.program import Box, Point, Program, violation

_PENALTY = 100.0  # of a violation, where the cost and the constraints have slopes of about 1
_UNDEFINED = 10  # the scaled cost of a point where the model is undefined
_MOST_IN_A_BOX = 200  # iterations, after which the scales are taken afresh
_LEAST_SHARE = 0.002  # of the cost, for a variable's unit


@dataclass
class _Evaluation:
    values: Array | None = None
    jacobian: Array | None = None


@dataclass
class _Replay:
    """SLSQP cannot be resumed, but on its stored evaluations it can be replayed for free."""

    scales: Array
    tape: dict[str, _Evaluation] = field(default_factory=dict)
    """By the bytes of z."""


class SLSQP(Driver):
    """Sequential quadratic programming (Kraft 1988): the default, up to a few hundred variables.

    One more variable relaxes every constraint at a high price, so that each quadratic subproblem
    has a solution. A step to where the model is undefined costs more than any other, and is
    shortened.
    """

    name = "slsqp"

    def improve(
        self, program: Program, start: Point, scales: Array, box: Box, state: DriverState
    ) -> tuple[Point | None, bool]:
        from scipy.optimize import minimize

        replay = state.remembered(self.name, _Replay(scales))
        tape = _Tape(program, start, replay.tape)
        scales = replay.scales
        first = tape.values(start.z)
        count = len(first) - 1
        slack = violation(first, scales)
        unit = _units(tape.jacobian(start.z)[0] / scales[0]) if program.nearly_linear else 1.0

        def design(x: Array) -> Array:
            return x[:-1] * unit

        def cost(x: Array) -> float:
            values = tape.values(design(x))
            if not np.isfinite(values).all():
                return _UNDEFINED + 2 * _PENALTY * slack
            return float((values[0] - first[0]) / scales[0] + _PENALTY * x[-1])

        def constraints(x: Array) -> Array:
            values = tape.values(design(x))
            return values[1:] / scales[1:] + x[-1] if np.isfinite(values).all() else np.zeros(count)

        def slopes(x: Array) -> Array:
            return np.column_stack(
                [tape.jacobian(design(x)) * unit / scales[:, None], np.r_[_PENALTY, np.ones(count)]]
            )

        relaxed = {"type": "ineq", "fun": constraints, "jac": lambda x: slopes(x)[1:]}
        result = minimize(
            cost,
            np.r_[start.z / unit, slack],
            jac=lambda x: slopes(x)[0].copy(),
            method="SLSQP",
            bounds=[*zip(box[0] / unit, box[1] / unit, strict=True), (0, slack + 1)],
            constraints=[relaxed] if count else [],
            options={
                "maxiter": max(1, min(_MOST_IN_A_BOX, self.max_iterations - state.iterations)),
                "ftol": self.precision_for(program) / 10,
            },
        )
        state.iterations += max(result.nit, 1)
        state.forget(self.name)
        end = tape.point(np.clip(design(result.x), *box))

        def merit(point: Point) -> float:
            return float(point.values[0] / scales[0] + _PENALTY * violation(point.values, scales))

        allowance = 10 * _PENALTY * self.precision_for(program)
        is_no_worse = end.defined and merit(end) <= merit(start) + allowance
        return (end if is_no_worse else None), False


def _units(shares: Array) -> Array:
    """Units in which the cost's curvature is about 1, as SLSQP assumes at first.

    In logarithms, a weight's curvature in a variable is that variable's share of it. Powers of two
    convert without rounding, which the tape needs.
    """
    units: Array = 2.0 ** np.round(-np.log2(np.clip(np.abs(shares), _LEAST_SHARE, 1)) / 2)
    return units


class _Tape:
    """Evaluates the program where the `entries` do not yet have it."""

    def __init__(self, program: Program, start: Point, entries: dict[str, _Evaluation]) -> None:
        self._program = program
        self._last = start
        self._entries = entries

    def point(self, z: Array) -> Point:
        if not np.array_equal(z, self._last.z):
            self._last = self._program(z)
        return self._last

    def _entry(self, z: Array) -> _Evaluation:
        return self._entries.setdefault(z.tobytes().hex(), _Evaluation())

    def values(self, z: Array) -> Array:
        entry = self._entry(z)
        if entry.values is None:
            entry.values = self.point(z).values
        return entry.values

    def jacobian(self, z: Array) -> Array:
        entry = self._entry(z)
        if entry.jacobian is None:
            point = self.point(z)
            if point.defined:
                entry.jacobian = point.jacobian
                self._program.on_iterate(point)
            else:
                entry.jacobian = np.zeros((len(point.values), len(z)))
        return entry.jacobian

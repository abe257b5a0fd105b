"""SciPy's SLSQP as a driver."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from torchrel.analysis.first_order.surfaces import Array
from torchrel.optimization.drivers.driver import Driver, DriverState
from torchrel.optimization.drivers.program import Box, Point, Program, violation

PENALTY = 100.0
"""Of a violation, where the cost and the constraints have slopes of about 1."""

_MOST_ITERATIONS = 300
_STEP = 1e-6  # of differences
_UNDEFINED = 10  # the scaled cost of a point where the model is undefined
_MOST_IN_A_BOX = 200  # iterations, after which the scales are taken afresh
_LEAST_SHARE = 0.002  # of the cost, for a variable's unit


def elastic_slsqp(
    values: Callable[[Array], Array],
    jacobian: Callable[[Array], Array] | None,
    start: Array,
    box: Box,
    precision: float,
    most: int = _MOST_ITERATIONS,
) -> tuple[Array, int]:
    """The least of the first value with the others at least 0, and the iterations that it took.

    One more variable relaxes every constraint at a high price, so that each quadratic subproblem
    has a solution. A step to where the values are undefined costs more than any other, and is
    shortened. With no `jacobian`, it takes differences.
    """
    from scipy.optimize import minimize

    count = len(values(start)) - 1
    slack = violation(values(start), np.ones(count + 1))

    def relaxed(x: Array) -> Array:
        found: Array = values(x[:-1])
        if not np.isfinite(found).all():
            return np.append(_UNDEFINED + 2 * PENALTY * slack, np.zeros(count))
        relaxation: Array = np.append(PENALTY * x[-1], np.full(count, x[-1]))
        return found + relaxation

    def slopes(x: Array) -> Array:
        assert jacobian is not None
        return np.column_stack([jacobian(x[:-1]), np.r_[PENALTY, np.ones(count)]])

    constraints = {"type": "ineq", "fun": lambda x: relaxed(x)[1:]}
    if jacobian is not None:
        constraints["jac"] = lambda x: slopes(x)[1:]
    result = minimize(
        lambda x: float(relaxed(x)[0]),
        np.r_[start, slack],
        jac=jacobian and (lambda x: slopes(x)[0].copy()),
        method="SLSQP",
        bounds=[*zip(*box, strict=True), (0, slack + 1)],
        constraints=[constraints] if count else [],
        options={"maxiter": most, "ftol": precision, "eps": _STEP},
    )
    return result.x[:-1], result.nit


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
    """Sequential quadratic programming (Kraft 1988): the default, up to a few hundred variables."""

    name = "slsqp"

    def improve(
        self, program: Program, start: Point, scales: Array, box: Box, state: DriverState
    ) -> tuple[Point | None, bool]:
        replay = state.remembered(self.name, _Replay(scales))
        tape = _Tape(program, start, replay.tape)
        scales = replay.scales
        origin = np.r_[tape.values(start.z)[0], np.zeros(len(scales) - 1)]
        unit = _units(tape.jacobian(start.z)[0] / scales[0]) if program.nearly_linear else 1.0
        x, iterations = elastic_slsqp(
            lambda x: (tape.values(x * unit) - origin) / scales,
            lambda x: tape.jacobian(x * unit) * unit / scales[:, None],
            start.z / unit,
            (box[0] / unit, box[1] / unit),
            self.precision_for(program) / 10,
            max(1, min(_MOST_IN_A_BOX, self.max_iterations - state.iterations)),
        )
        state.iterations += max(iterations, 1)
        state.forget(self.name)
        end = tape.point(np.clip(x * unit, *box))

        def merit(point: Point) -> float:
            return float(point.values[0] / scales[0] + PENALTY * violation(point.values, scales))

        allowance = 10 * PENALTY * self.precision_for(program)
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

"""Test values that are only bounds, such as the run-outs of a fatigue test."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchrel.checks import finite_tensor
from torchrel.errors import ConvergenceError, InputError
from torchrel.files.tables import DataTable
from torchrel.probability.marginal import Marginal

_WORDS = {
    **dict.fromkeys(("1", "+1", "true", "yes", "y", "x", ">", "run-out", "runout"), 1.0),
    **dict.fromkeys(("0", "false", "no", "n", ""), 0.0),
    **dict.fromkeys(("-1", "<"), -1.0),
}
_PRECISION = 1e-9
_MOST_EVALUATIONS = 2000


def read_sides(table: DataTable, column: str) -> list[float]:
    sides = []
    for row, text in table.texts(column, blank=True):
        word = text.replace(",", ".").removesuffix(".00").removesuffix(".0")
        if word not in _WORDS:
            raise table.error(row, column, f"{text!r} is no flag; write 1 for a run-out, or 0")
        sides.append(_WORDS[word])
    return sides


def checked_sides(censored: Any, data: Any, values: np.ndarray) -> np.ndarray | None:
    """For each of the `values` that the `data` gave; None if none is censored."""
    if censored is None:
        return None
    if isinstance(censored, str):
        raise InputError("censored= names a column only for a file; give a flag for each value")
    flags = censored.tolist() if hasattr(censored, "tolist") else censored
    sides = finite_tensor(np.asarray(flags) * 1, "censored").numpy()
    if sides.shape != np.shape(data) or not np.isin(sides, (-1, 0, 1)).all():
        raise InputError(f"censored must be 1, 0 or -1 for each of the {np.size(data)} values")
    if np.ma.is_masked(data):
        sides = sides[~np.ma.getmaskarray(data)]
    if len(np.unique(values[sides == 0])) < 2:
        raise InputError("a fit needs at least two different values that are not censored")
    return sides if sides.any() else None


def most_likely(
    family: type[Marginal], start: Mapping[str, float], values: np.ndarray, sides: np.ndarray
) -> tuple[dict[str, float], float]:
    """The parameters and the logarithm of their likelihood, in which a bound counts by its tail."""
    from scipy.optimize import minimize

    first, second = start
    x = torch.from_numpy(values)
    is_positive = first == "shape"

    def parameters(step: np.ndarray) -> dict[str, float]:
        """A step of 1 is a large change. The second is a scale, in the first's units or its own."""
        moved = (
            start[first] * math.exp(step[0])
            if is_positive
            else start[first] + start[second] * step[0]
        )
        return {first: moved, second: start[second] * math.exp(step[1])}

    def misfit(step: np.ndarray) -> float:
        marginal = family(**parameters(step))
        log_p, log_q = marginal.tails(x)
        terms = np.select([sides > 0, sides < 0], [log_q, log_p], marginal.log_pdf(x))
        return float(-terms.sum())

    options = {
        "initial_simplex": np.array([[0, 0], [0.1, 0], [0, 0.1]]),
        "xatol": _PRECISION,
        "fatol": _PRECISION * len(values),
        "maxfev": _MOST_EVALUATIONS,
    }
    found = minimize(misfit, np.zeros(2), method="Nelder-Mead", options=options)
    if not found.success:
        raise ConvergenceError(
            f"the censored fit of {family.__name__} did not converge; leave it out of families="
        )
    return {name: float(value) for name, value in parameters(found.x).items()}, float(-found.fun)


def adjusted_ranks(sides: np.ndarray) -> np.ndarray:
    """Of ascending values, where a run-out shares its rank with the later ones (Johnson 1964)."""
    count = len(sides)
    ranks = np.zeros(count)
    rank = 0.0
    for place, side in enumerate(sides):
        if side <= 0:
            rank += (count + 1 - rank) / (count + 1 - place)
        ranks[place] = rank
    return ranks

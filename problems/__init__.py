"""The built-in problems. Each is a function whose keywords vary it.

`torchrel.problems.get("ten-bar", on="system")` gives one by its name on the command line.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchrel import Problem

__all__ = ["DESCRIPTIONS", "get"]

DESCRIPTIONS = {
    "cantilever": "A beam under two loads: stress and tip deflection (Kumar et al. 2008)",
    "ten-bar": "A ten-bar truss as safe as its safety-factor design (Kumar et al. 2008)",
    "six-bar": "A truss that fails when two of six bars yield (Nguyen, Song and Paulino)",
    "short-column": "A column under correlated force and moment (Kuschel and Rackwitz)",
    "three-constraints": "Two random design variables, three limit states (Youn and Choi)",
    "side-impact": "A car's side impact, ten modes in series (Gu et al.)",
    "nonlinear-2d": "A four-sigma design on a strongly curved limit state (Lee et al. 2011)",
    "function-2d": "That limit state alone, with independent or Clayton inputs (Lee et al. 2011)",
    "rosenbrock": "A nine-dimensional limit state (Lee et al. 2011)",
    "circle": "Failure outside a circle, with no single design point (Ramu et al. 2006)",
    "algebraic": "Three overlapping modes in series (Ramu et al. 2006)",
    "tower": "A 25-bar tower against yield, buckling and sway, with 54 modes",
    "frame": "A steel frame of three storeys, with a random modulus for each member",
    "topology-beam": "The layout of a beam under three random loads (Nguyen, Song and Paulino)",
    "ground-structure": "The layout of a truss against yield and buckling",
    "wingbox": "A tapered shell box under elliptical lift (Pippy 2008)",
}


def _function(name: str) -> Any:
    from torchrel.checks import one_of

    module = one_of(name, "built-in problem", DESCRIPTIONS).replace("-", "_")
    return importlib.import_module(f"{__name__}.{module}").problem


def get(name: str, **options: Any) -> "Problem":
    from torchrel.checks import strict

    problem: Problem = strict(_function(name))(**options)
    return problem

"""A redundant truss that fails when two bars yield (Nguyen, Song and Paulino, section 4.1).

Load redistribution is ignored, as in the paper. That makes the symmetric optimum a local one:
from an unsymmetric start, a search may drop a diagonal.
"""

from torch import Tensor

import torchrel as tr

FORCE = [0.707] * 2 + [0.5] * 4
LENGTH = [1.414] * 2 + [1.0] * 4


def response(A: Tensor, P: Tensor) -> dict[str, Tensor]:
    return {"bar": P[:, None] * (A.new_tensor(FORCE) / A)}


def problem(pf: float = 1e-3) -> tr.Problem:
    return tr.Problem(
        name="six-bar",
        design={"A": tr.Design([28.0] * 2 + [21.0] * 4, bounds=(1, 100))},
        random={"P": tr.Normal(mean=1000, std=100)},
        response=response,
        capacity={"bar": tr.Normal(mean=36, std=3)},
        system=tr.KofN(2),
        cost=lambda A: A @ A.new_tensor(LENGTH),
        targets=[tr.Target(pf=pf)],
    )

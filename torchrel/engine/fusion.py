"""One compiled graph for a whole chunk: from its random bits to its sums and their gradients.

Each analysis records one plain chunk on a tape. Tapes that differ only in their constants, as at
two designs, share a compiled graph. Its first results are checked against a second plain chunk.
"""

import functools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchrel.engine.tape import Tape, record

Graph = Callable[..., list[Tensor]]

_MOST_GRAPHS = 6  # in one study; a model whose steps change with the design would never repay more
_KEPT_GRAPHS = 16
_REPAYING_WORK = 4e10  # values, which take a minute uncompiled; compiling takes half of that
_LIBRARY = re.compile("fft|cholesky|solve|eig|svd|convolution|sort|bmm")
_AGREEMENT = 1e-8  # of the largest entry of a result; rounding leaves about 1e-13
_SINGLE_AGREEMENT = 1e-3  # for a model in float32

_OPTIONS = {
    "unroll_reductions_threshold": 17,  # a sum over a few modes then joins the loop over samples
    "max_pointwise_cat_inputs": 0,  # which would put masks into that loop
    "max_complex_pointwise_cat_inputs": 0,
    "cpp.enable_floating_point_contract_flag": "fast",  # fused multiply-adds
}


@dataclass
class Compiling:
    """How compiling has gone in one study."""

    failure: str | None = None
    signatures: set[str] = field(default_factory=set)


class Fused:
    """Calls `function`, which takes and gives tensors of fixed shapes, by and by through a graph.

    Args:
        repeated: called before each use of the graph, for what `function` does besides computing.
    """

    def __init__(
        self, function: Graph, repeated: Callable[[], None], state: Compiling, is_single: bool
    ) -> None:
        self.is_running = False
        self._function = function
        self._repeated = repeated
        self._state = state
        self._agreement = _SINGLE_AGREEMENT if is_single else _AGREEMENT
        self._tape: Tape | None = None
        self._graph: Graph

    def __call__(self, *inputs: Tensor, calls: float = math.inf) -> list[Tensor]:
        """It is compiled only if so many `calls` would repay that."""
        if self.is_running:
            self._repeated()
            return self._by_graph(inputs)
        if self._tape is None:
            results, self._tape = record(self._function, inputs)
            self._state.failure = self._tape.obstacle
            return results
        results = self._function(*inputs)
        if calls == math.inf or calls * _fusible_work(self._tape) >= _REPAYING_WORK:
            self._state.failure = self._start(self._tape, inputs, results)
            self.is_running = self._state.failure is None
        return results

    @torch.no_grad()
    def _by_graph(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        assert self._tape is not None
        return self._graph(*inputs, *self._tape.constants)

    def _start(self, tape: Tape, inputs: Sequence[Tensor], plain: list[Tensor]) -> str | None:
        """Returns why the graph cannot be used, if it cannot."""
        self._state.signatures.add(tape.signature)
        if len(self._state.signatures) > _MOST_GRAPHS:
            return "its steps keep changing with the design"
        slot = _slot_for(tape.signature)
        try:
            if not slot:
                slot.append(_compiled(tape, inputs[0].device))
            self._graph = slot[0]
            fused = self._by_graph(inputs)
        except Exception as error:
            slot.clear()
            return str(error).strip().partition("\n")[0][:120]
        if not all(map(self._agrees, fused, plain)):
            return "the compiled graph gave other values than the model"
        return None

    def _agrees(self, fused: Tensor, plain: Tensor) -> bool:
        size = plain.nan_to_num(0.0, 0.0, 0.0).abs().max().item() if plain.numel() else 0.0
        # NaN in the graph alone marks a sample that it cannot vouch for, which is run again.
        is_close = torch.isclose(fused, plain, rtol=0, atol=self._agreement * size)
        return bool((is_close | fused.isnan()).all())


def _fusible_work(tape: Tape) -> int:
    """The values of its elementwise steps; or 0 if a library's routines take the time."""
    if any(_LIBRARY.search(str(step.operation)) for step in tape.steps):
        return 0
    steps = (step for step in tape.steps if torch.Tag.pointwise in step.operation.tags)
    return sum(math.prod(getattr(step.result, "shape", (0,))) for step in steps)


@functools.lru_cache(_KEPT_GRAPHS)
def _slot_for(signature: str) -> list[Graph]:
    return []


def _compiled(tape: Tape, device: torch.device) -> Graph:
    # Its import computes tables, which it cannot do if the first analysis is inside torch.func.
    from torchrel.engine.rewriting import rewritten

    module = tape.module(rewritten if device.type == "cpu" else lambda step: step.operation)
    known = set(torch._inductor.list_options())
    options: Any = {name: value for name, value in _OPTIONS.items() if name in known}
    return torch.compile(module.forward, fullgraph=True, dynamic=False, options=options)

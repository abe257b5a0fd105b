"""The steps of a tape, in the forms from which the compiler makes fast loops for a CPU.

Those loops run along the samples. Left to itself, the compiler runs some along a vector's entries,
computes an expensive function again at each use, and calls erfinv one value at a time.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrel.engine.arithmetic import erfc_by_arithmetic, erfinv_by_arithmetic, hypot_by_arithmetic
from torchrel.engine.tape import Step

_SHORT_PRODUCT = 16  # terms, up to which a matrix product is better written out and fused

aten = torch.ops.aten
_COSTLY = {aten.erfc, aten.erf, aten.log, aten.log1p, aten.expm1, aten.pow, aten.reciprocal}
_ELEMENTWISE: dict[Any, Callable[..., Tensor]] = {
    aten.erfc.default: erfc_by_arithmetic,
    aten.hypot.default: hypot_by_arithmetic,
}


def rewritten(step: Step) -> Callable[..., Any]:
    operation = step.operation
    if operation in _SUBSTITUTES:
        return _SUBSTITUTES[operation]
    shape = getattr(step.result, "shape", None)
    if shape is None or torch.Tag.pointwise not in operation.tags or operation._schema.is_mutable:
        return operation  # type: ignore[no-any-return]
    function = _ELEMENTWISE.get(operation, operation)
    if operation.overloadpacket in _COSTLY:
        function = _kept_result(function)
    has_samples_first = len(shape) > 1 and shape[0] > max(shape[1:])
    return _with_samples_last(function, len(shape)) if has_samples_first else function


def _kept(x: Tensor) -> Tensor:
    """A view of its memory, which the compiler must then fill."""
    x = x.contiguous()
    return x.as_strided(x.shape, x.stride())


def _kept_result(operation: Any) -> Callable[..., Tensor]:
    def kept(*args: Any, **kwargs: Any) -> Tensor:
        return _kept(operation(*args, **kwargs))

    return kept


def _with_samples_last(operation: Any, rank: int) -> Callable[..., Tensor]:
    def turned(*args: Any, **kwargs: Any) -> Tensor:
        result: Tensor = operation(*[_first_axis_last(part, rank) for part in args], **kwargs)
        return result.movedim(-1, 0)

    return turned


def _first_axis_last(part: Any, rank: int) -> Any:
    if not isinstance(part, Tensor) or not part.dim():
        return part
    return part[(None,) * (rank - part.dim())].movedim(0, -1)


def _product(a: Tensor, b: Tensor) -> Tensor:
    if not 0 < a.shape[1] <= _SHORT_PRODUCT:
        return a @ b
    if len(a) > b.shape[1]:
        return _product(b.T, a.T).T
    return _kept((a.T[:, :, None] * b[:, None]).sum(0))


def _added_product(c: Tensor, a: Tensor, b: Tensor, *, beta: Any = 1, alpha: Any = 1) -> Tensor:
    total: Tensor = beta * c + alpha * _product(a, b)
    return total


def _erfinv(x: Tensor) -> Tensor:
    if x.dim() > 1 and len(x) > max(x.shape[1:]):
        return _erfinv(x.movedim(0, -1)).movedim(-1, 0)
    return _kept(erfinv_by_arithmetic(_kept(x)))


def _erfinv_in_place(x: Tensor) -> Tensor:
    return x.copy_(_erfinv(x))


_SUBSTITUTES: dict[Any, Callable[..., Tensor]] = {
    aten.erfinv.default: _erfinv,
    aten.erfinv_.default: _erfinv_in_place,
    aten.view.default: torch.reshape,  # since the other steps may change the strides
    aten._unsafe_view.default: torch.reshape,
    aten.mm.default: _product,
    aten.addmm.default: _added_product,
}

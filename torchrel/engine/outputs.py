"""What a model returns: its modes, their shapes, and the mistakes that shapes reveal."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.errors import InputError, ModelError
from torchrel.footprint import Footprint
from torchrel.model.modes import Modes

_RESERVED = ("system", "each", "sum")
_BATCH_ROUNDING = 1e-4  # in single precision, a batch and a lone sample may differ by this share


def named_tensors(output: Any, role: str, default: str, device: torch.device) -> dict[str, Tensor]:
    """A function's tensor or dict of tensors, as a dict of float64 tensors."""
    named = output if isinstance(output, Mapping) else {default: output}
    if not named:
        raise ModelError(f"{role} returned an empty dict; return at least one tensor")
    tensors = {}
    for name, value in named.items():
        is_numbers = isinstance(value, Tensor | int | float) or hasattr(value, "__array__")
        if not isinstance(name, str) or not is_numbers:
            raise ModelError(
                f"{role} must return a tensor, or a dict of tensors by name, but gave "
                f"{type(value).__name__} for {name!r}; join a list with torch.stack(..., dim=-1)"
            )
        if isinstance(value, bool) or getattr(value, "dtype", None) in (torch.bool, bool):
            raise ModelError(
                f"{role} returned true or false for {name!r}; return the quantity itself"
            )
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(np.ma.asarray(value, dtype=float), np.nan)
        tensors[name] = torch.as_tensor(value, dtype=torch.float64, device=device)
    return tensors


class Layout(Modes):
    """The modes, and which of them come with no sample axis because no random input moves them."""

    def __init__(
        self, shapes: Mapping[str, tuple[int, ...]], unsampled: set[str], role: str
    ) -> None:
        super().__init__(shapes)
        self.unsampled = unsampled
        self.role = role
        self.footprint = Footprint()
        for name, size in zip(shapes, self.sizes, strict=True):
            if name in _RESERVED:
                raise InputError(f"a mode cannot be called {name!r}, which targets use; rename it")
            if not size:
                raise ModelError(f"{role} returned no entries for {name!r}; leave that mode out")

    def stack(self, outputs: Mapping[str, Tensor], count: int) -> Tensor:
        """The outputs as [modes, count]."""
        if outputs.keys() != self.shapes.keys():
            raise ModelError(
                f"{self.role} returned the modes {list(outputs)} after {list(self.shapes)}; "
                "return the same modes at every call"
            )
        blocks = []
        for (name, shape), size in zip(self.shapes.items(), self.sizes, strict=True):
            value = outputs[name]
            is_sampled = name not in self.unsampled
            if value.shape != ((count, *shape) if is_sampled else shape):
                raise _wrong_shape(self.role, name, value, count)
            if is_sampled and not shape:
                blocks.append(value[None])
            else:
                blocks.append(value.expand(count, *shape).reshape(count, size).T)
        return torch.cat(blocks) if len(blocks) > 1 else blocks[0].contiguous()


def _wrong_shape(role: str, name: str, value: Tensor, count: int) -> ModelError:
    return ModelError(
        f"{role} returned the shape {tuple(value.shape)} for {name!r} from {count} samples; it "
        f"must be ({count},), or ({count}, k) for a vector mode. Check its broadcasting: "
        "X[:, None] * A"
    )


def discover(run: Callable[[slice], dict[str, Tensor]], count: int, role: str) -> Layout:
    """Learn the modes from a few samples, and from the last of them alone.

    A sample's output must not depend on its neighbours. One that does, through a max or a norm
    over the wrong axis, would give a wrong probability that looks right.
    """
    together = run(slice(None))
    alone = run(slice(count - 1, None)) if count > 1 else together
    if count > 1:  # what has no sample axis must not change with the sample either
        moved = [k for k, value in together.items() if value.shape[:1] != (count,)]
        other = run(slice(1)) if moved else {}
        alone |= {
            k: other[k] for k in moved if k in other and not torch.equal(other[k], together[k])
        }
    shapes = {}
    unsampled = set()
    for name, value in together.items():
        single = alone.get(name, value)
        sampled = value.shape[:1] == (count,) and single.shape == (1, *value.shape[1:])
        if not sampled and single.shape != value.shape:
            raise _wrong_shape(role, name, value, count)
        a, b = (value[-1], single[0]) if sampled else (value, single)
        tolerance = 0.0
        if sampled and value.numel():
            tolerance = _BATCH_ROUNDING * float(value.nan_to_num(0, 0, 0).abs().max())
        if not torch.allclose(a, b, rtol=1e-9, atol=tolerance, equal_nan=True):
            raise ModelError(
                f"{role} mixes samples in {name!r}, which has the shape {tuple(value.shape)} from "
                f"{count} samples: keep the samples on the first axis, reduce over dim=-1 only, "
                "and draw no random numbers inside it"
            )
        shapes[name] = tuple(a.shape)
        if not sampled:
            unsampled.add(name)
    return Layout(shapes, unsampled, role)

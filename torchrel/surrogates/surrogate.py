"""A model's stand-in, which takes its inputs and gives its outputs by their names."""

import functools
import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import real_tensor, unbatched
from torchrel.errors import ArgumentError, InputError
from torchrel.files.storage import Storable
from torchrel.footprint import note_values
from torchrel.surrogates.regression import Data, Form, Regression

Shapes = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Surrogate(Storable):
    """A Gaussian process for each output of a dear model, as method "active" leaves it.

    Give it to a `Problem` in that model's place, or call it with the inputs by name. An analysis of
    it is free, but does not know its error, which grows away from the runs: see `deviation`.
    """

    _format = "torchrel surrogate"

    inputs: Mapping[str, tuple[int, ...]]
    """The shape of each for one sample, like the `outputs`."""
    outputs: Mapping[str, tuple[int, ...]]
    runs: Tensor
    """The runs' inputs, [runs, entries of the inputs]."""
    values: Tensor
    """[entries of the outputs, runs]. They and the `slopes` are the outputs times `sign`."""
    slopes: Tensor
    """[entries of the outputs, last runs, entries of the inputs that vary]"""
    sign: float
    forms: tuple[Form, ...]

    def __post_init__(self) -> None:
        """A problem reads the names that its model takes from the signature."""
        names = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in self.inputs]
        vars(self)["__signature__"] = inspect.Signature(names)

    @functools.cached_property
    def _varies(self) -> Tensor:
        return varying(self.runs)

    @functools.cached_property
    def _regressions(self) -> list[Regression]:
        points = self.runs[:, self._varies]
        slopes = self.slopes.reshape(len(self.values), -1, points.shape[1])
        parts = zip(self.values, slopes, self.forms, strict=True)
        return [Regression(Data(points, own, slope), form) for own, slope, form in parts]

    def __call__(self, **inputs: Any) -> Any:
        """The prediction, as a dict by mode."""
        x, batch, device = self._matrix(inputs)
        note_values(len(self.runs) + self.slopes[0].numel())
        predicted = [self.sign * regression(x) for regression in self._regressions]
        return self._named(predicted, batch, device)

    def deviation(self, **inputs: Any) -> Any:
        """About the standard deviation of the prediction's error, in the same form."""
        x, batch, device = self._matrix(inputs)
        halves = []
        for regression in self._regressions:
            mean, deviation = regression.predict(x)
            inverse = regression.form.output.inverse
            halves.append((inverse(mean + deviation) - inverse(mean - deviation)) / 2)
        return self._named(halves, batch, device)

    def _matrix(self, inputs: Mapping[str, Any]) -> tuple[Tensor, tuple[int, ...], torch.device]:
        """The entries that vary, [samples, entries]; the samples' shape; and their device."""
        if inputs.keys() != self.inputs.keys():
            raise ArgumentError(f"this surrogate takes {list(self.inputs)}, not {list(inputs)}")
        given = {name: real_tensor(inputs[name], name) for name in self.inputs}
        device = next((v.device for v in given.values() if not v.is_cpu), torch.device("cpu"))
        x = as_matrix({name: v.to(self.runs.device) for name, v in given.items()}, self.inputs)
        batch = tuple(x.shape[:-1])
        x = x.reshape(-1, x.shape[-1])
        if not self._varies.all():
            self._require_fixed(x)
        return x[:, self._varies], batch, device

    def _require_fixed(self, x: Tensor) -> None:
        """Of an input that never varied in the runs, nothing is known at any other value."""
        known = self.runs[0]
        differs = ~self._varies & ((x - known).abs() > 1e-9 * known.abs())
        moved = unbatched(differs).reshape(-1, len(known)).any(0).nonzero()
        if len(moved):
            owners = [k for k, shape in self.inputs.items() for _ in range(math.prod(shape))]
            entry = int(moved[0])
            raise InputError(
                f"this surrogate knows {owners[entry]!r} only at {known[entry]:g}, as in all its "
                "runs; keep that value, or take the surrogate of an optimization"
            )

    def _named(self, entries: list[Tensor], batch: tuple[int, ...], device: torch.device) -> Any:
        sizes = [math.prod(shape) for shape in self.outputs.values()]
        blocks = torch.stack(entries, -1).to(device).split(sizes, -1)
        parts = zip(self.outputs.items(), blocks, strict=True)
        return {name: block.reshape((*batch, *shape)) for (name, shape), block in parts}

    def __repr__(self) -> str:
        return f"Surrogate({list(self.inputs)} to {list(self.outputs)}, from {len(self.runs)} runs)"


def varying(runs: Tensor) -> Tensor:
    return runs.amax(0) > runs.amin(0)


def as_matrix(named: Mapping[str, Tensor], shapes: Shapes) -> Tensor:
    """[..., entries], with the samples' axes broadcast."""
    blocks = []
    for name, shape in shapes.items():
        value = named[name]
        samples = value.dim() - len(shape)
        if samples < 0 or tuple(value.shape[samples:]) != shape:
            raise InputError(f"{name} must end in the shape {shape}, not {tuple(value.shape)}")
        blocks.append(value.reshape(*value.shape[:samples], math.prod(shape)))
    batch = torch.broadcast_tensors(*(block[..., 0] for block in blocks))[0].shape
    return torch.cat([block.expand(*batch, -1) for block in blocks], -1)

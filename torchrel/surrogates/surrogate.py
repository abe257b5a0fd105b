"""A model's stand-in, which takes its inputs and gives its outputs by their names."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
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
    """A Gaussian process for each output of an expensive model, as method "active" leaves it.

    Give it to a `Problem` in that model's place, or call it with the inputs by name. An analysis of
    it is free, but does not know its error, which grows away from the runs: see `deviation`.
    """

    _format = "torchrel surrogate"
    _version = 2  # which adds times and a catalogue's columns; a file of version 1 has neither

    inputs: Mapping[str, tuple[int, ...]]
    """The shape of each for one sample, like the `outputs`. "s.A" is the column A of the rows s."""
    outputs: Mapping[str, tuple[int, ...]]
    runs: Tensor
    """The runs' inputs, [runs, entries of the inputs]."""
    values: Tensor
    """[entries of the outputs, runs]. They and the `slopes` are the outputs times `sign`."""
    slopes: Tensor
    """[entries of the outputs, last runs, entries of the inputs that vary]"""
    sign: float
    forms: tuple[Form, ...]
    """One for each entry of the outputs, or for all of its times together."""

    def __post_init__(self) -> None:
        """A problem reads the names that its model takes from the signature."""
        names = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in self._names]
        vars(self)["__signature__"] = inspect.Signature(names)

    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(label.partition(".")[0] for label in self.inputs))

    @functools.cached_property
    def _varies(self) -> Tensor:
        return varying(self.runs)

    @functools.cached_property
    def _regressions(self) -> list[Regression]:
        points = self.runs[:, self._varies]
        slopes = self.slopes.reshape(len(self.forms), -1, points.shape[1])
        blocks = self.values.split([form.times or 1 for form in self.forms])
        return [
            Regression(Data(points, block.T if form.times else block[0], slope), form)
            for block, slope, form in zip(blocks, slopes, self.forms, strict=True)
        ]

    def __call__(self, **inputs: Any) -> Any:
        """The prediction, as a dict by mode."""
        return self._outputs(inputs, lambda regression, x: regression(x))

    def deviation(self, **inputs: Any) -> Any:
        """About the standard deviation of the prediction's error, in the same form."""

        def half_band(regression: Regression, x: Tensor) -> Tensor:
            mean, deviation = regression.predict(x)
            inverse = regression.form.output.inverse
            return self.sign * (inverse(mean + deviation) - inverse(mean - deviation)) / 2

        return self._outputs(inputs, half_band)

    def _outputs(
        self,
        inputs: Mapping[str, Any],
        predict: Callable[[Regression, Tensor], Tensor],
        is_strict: bool = True,
    ) -> Any:
        x, batch, device = self._matrix(inputs)
        if is_strict and not self._varies.all():
            self._require_fixed(x)
        note_values(len(self.runs) + self.slopes[0].numel())
        features = x[:, self._varies]
        predicted = [self.sign * predict(regression, features) for regression in self._regressions]
        return self._named(predicted, batch, device)

    def _matrix(self, inputs: Mapping[str, Any]) -> tuple[Tensor, tuple[int, ...], torch.device]:
        """The entries, [samples, entries]; the samples' shape; and their device."""
        if inputs.keys() != set(self._names):
            raise ArgumentError(f"this surrogate takes {self._names}, not {list(inputs)}")
        given = {label: numbers_of(inputs, label) for label in self.inputs}
        device = next((v.device for v in given.values() if not v.is_cpu), torch.device("cpu"))
        x = as_matrix({name: v.to(self.runs.device) for name, v in given.items()}, self.inputs)
        batch = tuple(x.shape[:-1])
        return x.reshape(-1, x.shape[-1]), batch, device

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
        blocks = torch.column_stack(entries).to(device).split(sizes, -1)
        parts = zip(self.outputs.items(), blocks, strict=True)
        return {name: block.reshape((*batch, *shape)) for (name, shape), block in parts}

    def __repr__(self) -> str:
        return f"Surrogate({self._names} to {list(self.outputs)}, from {len(self.runs)} runs)"


def numbers_of(inputs: Mapping[str, Any], label: str) -> Tensor:
    """An input; or for "s.A", the column A of the input s."""
    name, _, column = label.partition(".")
    if not column:
        return real_tensor(inputs[name], name)
    try:
        return real_tensor(inputs[name][column], label)
    except (TypeError, KeyError, IndexError):
        raise InputError(
            f"{name} must be a catalogue's rows, or a dict with the column {column!r}"
        ) from None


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

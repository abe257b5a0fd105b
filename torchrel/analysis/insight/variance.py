"""`sobol`: the share of each response's variance that each input accounts for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import strict, whole_number
from torchrel.display import Printable, Table
from torchrel.engine.accumulate import by_replicate
from torchrel.engine.study import Study
from torchrel.errors import InputError
from torchrel.model.problem import Problem
from torchrel.probability.streams import REPLICATES, PaddedStream, Use
from torchrel.progress import Progress, reporting

_SAMPLES = 2**14
_CHUNK = 2**12
_LEAST_SHOWN = 0.005


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SobolIndices(Printable):
    """Tensors [modes, inputs]. They are NaN for a mode that does not scatter.

    Attributes:
        first: the share of the variance that knowing the input would remove.
        total: the share that would be left if all the others were known.
    """

    modes: tuple[str, ...]
    inputs: tuple[str, ...]
    first: Tensor
    total: Tensor
    first_stderr: Tensor
    total_stderr: Tensor
    evaluations: int

    def _blocks(self) -> list[str | Table]:
        parts = torch.stack([self.first, self.first_stderr, self.total, self.total_stderr], -1)
        rows = [
            [mode, self.inputs[place], *(f"{value:.3f}" for value in indices[place])]
            for mode, indices in zip(self.modes, parts, strict=True)
            for place in indices[:, 2].argsort(descending=True).tolist()
            if indices[place, 2] >= _LEAST_SHOWN
        ]
        return [Table(("response", "input", "first", "stderr", "total", "stderr"), rows)]


@strict
def sobol(
    problem: Problem,
    *,
    design: Mapping[str, Any] | None = None,
    samples: int | None = None,
    seed: int = 0,
    device: Any = None,
    progress: bool | Progress | None = None,
) -> SobolIndices:
    """Sobol's indices of the responses, by the estimators of Saltelli et al. (2010).

    A field counts as one input, and so do the inputs of one copula. It takes `samples` runs for
    each input, and two sets more. That is 16,384 by default; an expensive model needs a number.
    """
    with reporting(progress) as report, torch.no_grad():
        study = Study(problem, seed, device, distributed=False, progress=report)
        if samples is None and study.evaluator.is_expensive:
            raise InputError(
                "sobol takes thousands of runs; give samples=, or use an analysis's surrogate as "
                "the model"
            )
        count = whole_number(samples or _SAMPLES, "samples", 2 * REPLICATES)
        count -= count % REPLICATES
        instance = study.at(design)
        inputs = instance.inputs
        groups = inputs.groups
        if not groups:
            raise InputError("sobol needs a problem with random inputs")
        stream = PaddedStream(2 * inputs.dims, (study.seed, Use.SOBOL_INDICES), study.device)
        centre = None
        sums: Any = 0.0
        for start in range(0, count, _CHUNK):
            points = stream.points(start, min(_CHUNK, count - start))
            a = points[:, 0::2]
            b = points[:, 1::2]

            def responses(at: Tensor) -> Tensor:
                return instance.checked(inputs.from_uniform(at), len(at))

            at_a = responses(a)
            at_b = responses(b)
            if centre is None:
                centre = at_a.mean(1, keepdim=True)
            terms = [by_replicate((at_a - at_b) ** 2 / 2)]
            for columns in groups.values():
                mixed = a.clone()
                mixed[:, columns] = b[:, columns]
                change = responses(mixed) - at_a
                terms += [by_replicate((at_b - centre) * change), by_replicate(change**2 / 2)]
            sums = sums + torch.stack(terms, 1)
            report("samples", start + len(a), count)

    variance = sums[:, :1]
    indices = sums[:, 1:].sum(-1) / variance.sum(-1)
    errors = (sums[:, 1:] / variance).std(-1) / REPLICATES**0.5
    return SobolIndices(
        modes=tuple(instance.modes.labels),
        inputs=tuple(groups),
        first=indices[:, 0::2],
        total=indices[:, 1::2],
        first_stderr=errors[:, 0::2],
        total_stderr=errors[:, 1::2],
        evaluations=study.counts.evaluations,
    )

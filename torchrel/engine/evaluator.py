"""The one door to a user's model.

It counts the runs, keeps the budget, splits the samples into chunks, and deals with samples at
which the model is undefined. No method can forget these, since none can reach the model otherwise.
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.checks import irregular, is_in_vmap, real_tensor
from torchrel.engine.effort import CHEAP, EXPENSIVE
from torchrel.engine.fusion import Compiling
from torchrel.engine.inputs import Inputs
from torchrel.engine.outputs import Layout, discover, named_tensors
from torchrel.errors import ModelError, PrecisionError
from torchrel.footprint import Footprint, note_values
from torchrel.model.counts import Counts
from torchrel.model.functions import Batching
from torchrel.model.problem import Statement
from torchrel.progress import Progress

_MOST_HALVINGS = 2000  # of one batch; with so many failures, their probability is not negligible
_MESH_VALUES = 2**11  # in one sample
_CPU_VALUES = 2**20  # in one call, which then stays near the processor
_GPU_VALUES = 2**26
_FEWEST_AT_ONCE = 32  # slow samples, so that they can share a factorization
_SINGLE_PROBES = 2  # samples that `discover` runs once more, each alone

Sample = Mapping[str, Tensor]
"""The random inputs by name, with the samples on the first axis."""


@dataclass(frozen=True)
class AtDesign:
    """All that the model gets besides its random inputs, and the distribution of those."""

    known: Mapping[str, Any]
    inputs: Inputs


class Evaluator:
    """Gives the responses [modes, samples]. That of a limit state is -g.

    Attributes:
        counts: the runs so far, and the limits on them.
        effort: the defaults that suit the cost of a run.
        takes_differences: whether the model is outside torch, so that a gradient costs more runs.
    """

    def __init__(
        self, statement: Statement, device: torch.device, dtype: torch.dtype, progress: Progress
    ) -> None:
        self._statement = statement
        self._device = device
        self._dtype = dtype
        self._layout: Layout | None = None
        self.counts = Counts(chunk=statement.chunk, report=progress)
        self.is_expensive = statement.is_expensive
        self.effort = EXPENSIVE if self.is_expensive else CHEAP
        self.takes_differences = statement.is_outside
        self.gives_gradients = statement.outside is None or statement.outside.gives_gradients
        self.compiling = Compiling()
        self.first_run: tuple[dict[str, Any], Tensor] | None = None
        """Of an expensive outside model: the inputs and the responses that showed its modes."""
        self.columns_read: dict[str, list[str]] = {}
        """Of each variable's catalogue, once a surrogate has had that found out."""
        self._at_means: dict[str, Tensor] | None = None
        """The outputs of one sample, with their times."""

    def for_statement(self, statement: Statement) -> "Evaluator":
        """For a variant of the problem with the same modes, on the same account."""
        other = copy.copy(self)
        other._statement = statement
        return other

    def with_fresh_counts(self) -> "Evaluator":
        other = copy.copy(self)
        counts = self.counts
        other.counts = Counts(chunk=counts.chunk, report=counts.report, verified=counts.verified)
        return other

    @property
    def uncounted_runs(self) -> int:
        """The most runs that a study makes beyond its `evaluations`. A budget must allow for them.

        They are the trials that show a torch model's modes, or the check of a journal.
        """
        outside = self._statement.outside
        if outside is None:
            return self.effort.probe_samples + _SINGLE_PROBES
        return outside.uncounted_runs

    @property
    def is_single(self) -> bool:
        """Whether the model works in single precision."""
        assert self._layout is not None
        return self._dtype != torch.float64 or self._layout.footprint.is_single

    @functools.cached_property
    def workers(self) -> int:
        """How many runs can be made at a time."""
        outside = self._statement.outside
        return 1 if outside is None else outside.workers()

    def stored_runs(self) -> list[tuple[dict[str, Any], list[float]]]:
        """The inputs and the responses that a journal holds. Reading them costs no run."""
        outside = self._statement.outside
        sign = 1 if self._statement.separates else -1
        stored = [] if outside is None or self._statement.service else outside.stored_runs()
        return [(inputs, [sign * value for value in outputs]) for inputs, outputs in stored]

    def layout(self, at: Callable[[], AtDesign]) -> Layout:
        """The modes, which are learnt from a few samples, once for a problem."""
        statement = self._statement
        if self._layout is None and isinstance(statement.modes, Layout):
            self._layout = statement.modes
        if self._layout is None:
            self._layout = self._probe(at())
            statement.check_labels(self._layout.shapes)
            # In single precision, the footprint is this study's own. And every study must ask the
            # same runs of an outside model, so that its journal serves them.
            if self._dtype == torch.float64 and not statement.is_outside:
                statement.modes = self._layout
        return self._layout

    def _probe(self, at: AtDesign) -> Layout:
        count = self.effort.probe_samples
        with torch.no_grad():
            if count == 1:
                x = at.inputs.nominal()
            else:
                u = irregular(count * at.inputs.dims, self._device)
                x = at.inputs.from_normal(u.reshape(count, at.inputs.dims))
            shown = []

            def run(samples: slice) -> dict[str, Tensor]:
                some = _part(x, samples)
                stated = self._stated_outputs(at, some)
                self._at_means = stated if count == 1 else None
                shown.append(self._worst_of(stated, some))
                return shown[-1]

            with Footprint() as footprint:
                layout = discover(run, count, self._statement.model.role)
        layout.footprint = footprint
        if count == 1 and self.takes_differences:
            self.first_run = ({**at.known, **x}, self._signed(layout.stack(shown[0], 1)))
        return layout

    def respond(self, at: AtDesign, x: Sample, count: int) -> Tensor:
        """For `count` samples. NaN is passed on."""
        self.layout(lambda: at)
        if self.takes_differences:  # which counts and splits its own runs, differences too
            return self._responses(at, x, count)
        self.counts.spend(count)
        size = self.counts.chunk or self._most_at_once
        if count <= size:
            return self._responses(at, x, count)
        size = int(size)
        parts = [
            self._responses(at, _part(x, slice(first, first + size)), min(size, count - first))
            for first in range(0, count, size)
        ]
        return torch.cat(parts, 1)

    @property
    def _most_at_once(self) -> float:
        """Samples of a mesh, whose arrays would otherwise fill the memory."""
        assert self._layout is not None
        values = self._layout.footprint.values
        if values < _MESH_VALUES:
            return math.inf
        most = _CPU_VALUES if self._device.type == "cpu" else _GPU_VALUES
        return max(most // values, _FEWEST_AT_ONCE if self._layout.footprint.is_slow else 1)

    def respond_at_each(self, ats: Sequence[AtDesign], x: Sample) -> Tensor:
        """For samples that each have a design of their own. An executor gets them together."""
        first = ats[0]
        if all(at.known is first.known for at in ats):
            return self.respond(first, x, len(ats))
        if not self.takes_differences:
            each = [self.respond(at, _part(x, slice(n, n + 1)), 1) for n, at in enumerate(ats)]
            return torch.cat(each, 1)
        names = [name for name in first.known if self._statement.model.takes(name)]
        known = {name: real_tensor([at.known[name] for at in ats], name) for name in names}
        outputs = self._outputs(AtDesign(known, first.inputs), x, names)
        return self._signed(self.layout(lambda: first).stack(outputs, len(ats)))

    def respond_far_out(self, at: AtDesign, x: Sample, count: int) -> Tensor:
        """`respond` for inputs that a method has chosen, and that may be all but impossible.

        A model may raise there, as on a negative modulus. The batch is then halved until those
        samples are found, and they give NaN. The caller must judge how probable they are.
        """
        try:
            return self.respond(at, x, count)
        except (ModelError, PrecisionError):
            if self.is_expensive or is_in_vmap():
                raise
        # A model that raises at the mean inputs too has a fault of another kind. The zero keeps
        # the inputs' need of a gradient, which may be that fault.
        means = {k: mean + 0 * x[k][:1].nan_to_num() for k, mean in at.inputs.nominal().items()}
        modes = len(self.respond(at, means, 1))
        halvings = itertools.count()

        def halved(start: int, stop: int) -> Tensor:
            if stop - start == 1 or next(halvings) >= _MOST_HALVINGS:
                shape = (modes, stop - start)
                return torch.full(shape, math.nan, dtype=torch.float64, device=self._device)
            middle = (start + stop) // 2
            return torch.cat([tried(start, middle), tried(middle, stop)], 1)

        def tried(start: int, stop: int) -> Tensor:
            try:
                return self.respond(at, _part(x, slice(start, stop)), stop - start)
            except (ModelError, PrecisionError):
                return halved(start, stop)

        return halved(0, count)

    def _responses(self, at: AtDesign, x: Sample, count: int) -> Tensor:
        assert self._layout is not None
        responses = self._signed(self._layout.stack(self._outputs(at, x), count))
        for name, value in x.items():
            if value.requires_grad and not self._statement.model.takes(name):
                responses = responses + value[:0].sum()  # so that its gradient is 0, and not absent
        return responses

    def _signed(self, outputs: Tensor) -> Tensor:
        return outputs if self._statement.separates else -outputs

    def worst_so_far(self, at: AtDesign, x: Sample, count: int) -> Tensor:
        """The largest responses up to the end of each year, [modes, ends, count]."""
        service = self._statement.service
        layout = self.layout(lambda: at)
        assert service is not None
        size = int(min(self.counts.chunk or self._most_at_once, count))
        if not self.takes_differences:
            self.counts.spend(count)
        blocks = []
        for first in range(0, count, size):
            rows = min(size, count - first)
            outputs = self._stated_outputs(at, _part(x, slice(first, first + size)))
            varying = service.varying(outputs, rows, self._statement.model.role)
            worst = {
                name: service.worst_so_far(self._signed(value)).unbind(-1)
                if name in varying
                else [self._signed(value)] * len(service.ends)
                for name, value in outputs.items()
            }
            by_end = [
                dict(zip(worst, at_end, strict=True))
                for at_end in zip(*worst.values(), strict=True)
            ]
            blocks.append(torch.stack([layout.stack(modes, rows) for modes in by_end], 1))
        return torch.cat(blocks, 2)

    def at_every_time(self, at: AtDesign) -> "Evaluator":
        """On the same account, but each time of an output is an entry of its own."""
        layout = self.layout(lambda: at)
        if self._at_means is None:
            with torch.no_grad():
                self._at_means = self._stated_outputs(at, at.inputs.nominal())
        shapes = {
            name: tuple(value.shape if name in layout.unsampled else value.shape[1:])
            for name, value in self._at_means.items()
        }
        other = self.for_statement(copy.copy(self._statement))
        other._statement.service = None
        other._layout = Layout(shapes, layout.unsampled, layout.role)
        other._layout.footprint = layout.footprint
        if self.first_run is not None:
            responses = self._signed(other._layout.stack(self._at_means, 1))
            other.first_run = (self.first_run[0], responses)
        return other

    def _outputs(self, at: AtDesign, x: Sample, designs: Collection[str] = ()) -> dict[str, Tensor]:
        return self._worst_of(self._stated_outputs(at, x, designs), x)

    def _worst_of(self, outputs: dict[str, Tensor], x: Sample) -> dict[str, Tensor]:
        """Of a model over time, the worst in the whole life."""
        service = self._statement.service
        if service is None:
            return outputs
        count = len(next(iter(x.values()))) if x else 0
        names = service.varying(outputs, count, self._statement.model.role)
        varying = {name: outputs[name] for name in names}
        note_values(sum(history[:1].numel() for history in varying.values()))
        worst = torch.amax if self._statement.separates else torch.amin
        return outputs | {name: worst(history, -1) for name, history in varying.items()}

    def _stated_outputs(
        self, at: AtDesign, x: Sample, designs: Collection[str] = ()
    ) -> dict[str, Tensor]:
        model = self._statement.model
        values = {**at.known, **x}
        if self._dtype != torch.float64:
            values = {k: _lowered(v, self._dtype) for k, v in values.items() if model.takes(k)}
        batching = Batching(at.inputs.spreads, designs) if self.takes_differences else None
        returned = model(values, self.counts, batching)
        return named_tensors(returned, model.role, self._statement.lone_mode, self._device)


def _part(x: Sample, samples: slice) -> dict[str, Tensor]:
    return {name: value[samples] for name, value in x.items()}


def _lowered(value: Any, dtype: torch.dtype) -> Any:
    is_real = isinstance(value, Tensor) and value.is_floating_point()
    return value.to(dtype) if is_real else value

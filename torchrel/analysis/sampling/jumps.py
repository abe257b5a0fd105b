"""Finding, by a model's behaviour, what its samples' own slopes would miss.

Those slopes give the gradient of Pf only if the model is continuous. So it is run along segments
that start at failures. Each is cut into cells, and the search closes in on the cell whose change
fits its neighbours' least. On a smooth curve or at a kink that misfit shrinks with the cells, and
at a jump it stays.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.analysis.differences import size_of
from torchrel.checks import irregular
from torchrel.engine.evaluator import Sample
from torchrel.engine.instance import Instance
from torchrel.errors import InputError, ModelError
from torchrel.probability.special import TINY
from torchrel.probability.streams import Key

CELLS = 8
MOST_SEGMENTS = 256
"""A jump with 2% of the gradient lies across about five of so many."""

_LEVELS = 5  # the last cells are 3e-5 of a segment, and no sample could resolve so steep a ramp
_KEPT = 0.7  # the correlation of a segment's ends, which puts them about a deviation apart
_SMALLEST = 1e-4  # of a mode's scatter; an iterative solver's own steps are smaller
_SMALLEST_ROUGH = 1e-2  # likewise for single precision, and for an outside program's printed digits
_NUDGE = 1e-2  # of a design: over a hundred of the last cells, if the jump moves as the inputs do
_UNEVEN = 100  # times the slope at other crossings; the angles of the segments give up to 10
_NARROW = 0.005  # of a response's scatter: a capacity within whose range only dozens of samples lie


@dataclass(frozen=True)
class Roughness:
    jumps: bool = False
    """Whether a response jumps as the inputs change."""
    moves: bool = False
    """Whether the design can move such a jump among the inputs that are held still."""
    is_uneven: bool = False
    """Whether a margin is so much steeper at parts of its limit that no smoothed step suits."""
    narrow: tuple[int, ...] = ()
    """The modes whose random capacity is as good as a number beside their response's scatter."""


def typical(samples: Iterable[tuple[Tensor, Tensor]], count: int) -> Tensor:
    """So many of the points [n, dims], each the likelier the more it adds [n] to a probability.

    Where failures are few, each serves several times.
    """
    kept = []
    for points, contributions in samples:
        lots = (points[:, 0].abs() * 2**20).frac() + TINY  # a point's own digits draw its lot
        # The root leaves a share to the rarer modes.
        kept.append((contributions.nan_to_num(0.0).sqrt() / lots, points))
        priorities, points = (torch.cat(part) for part in zip(*kept, strict=True))
        priorities, best = priorities.topk(min(count, len(points)))
        kept = [(priorities, points[best])]
    ((priorities, points),) = kept
    failures = int((priorities > 0).sum()) or len(points)
    return points[torch.arange(count, device=points.device) % failures]


@torch.no_grad()
def roughness_of(instance: Instance, starts: Tensor, key: Key) -> Roughness:
    """Near the points `starts` of standard normal space, with the capacities if they are drawn."""
    segments = _Segments.leaving(instance, starts[:, : instance.inputs.dims], key)
    responses = segments.responses(instance)
    scatter = (responses[..., -1] - responses[..., 0]).square().nanmean(1).sqrt()
    narrow = _narrow_modes(instance, scatter)
    margins = _counted_margins(instance, starts, responses)
    if _saturates_at_limit(instance, margins[..., 0], scatter):
        return Roughness(jumps=True, moves=True, narrow=narrow)
    continuous = Roughness(is_uneven=_is_uneven(margins), narrow=narrow)

    least = _SMALLEST_ROUGH if instance.is_rough else _SMALLEST
    # A mode that only a few segments change has a small scatter, but never one of rounding alone.
    scale = torch.maximum(scatter, least * responses[..., 0].abs().nanmean(1)).clamp(min=TINY)
    sizes: list[Tensor] = []
    for level in range(_LEVELS):
        responses = segments.responses(instance) if level else responses
        misfit, cell = _misfits(responses / scale[:, None, None]).amax(0).max(1)
        is_open = misfit > least
        sizes = [size[is_open] for size in (*sizes, misfit)]
        segments = segments.cell(cell).chosen(is_open)
        if not is_open.any():
            return continuous
    # Over two levels, a kink's misfit falls 64 times, and that of a square root's cusp 8 times.
    is_jump = sizes[-1] > sizes[-3] / 2
    if not is_jump.any():
        return continuous
    moves = _moves_with_design(instance, segments.chosen(is_jump), scale)
    return Roughness(jumps=True, moves=moves, narrow=narrow)


@dataclass(frozen=True)
class _Segments:
    """Straight lines between values of the inputs."""

    first: Sample
    last: Sample

    @staticmethod
    def leaving(instance: Instance, u: Tensor, key: Key) -> "_Segments":
        """A count, or an input that is at an atom, stays as it is: its own steps are no fault."""
        inputs = instance.inputs
        fresh = instance.normal_points(len(u), key)[:, : inputs.dims]
        both = torch.cat([u, _KEPT * u + (1 - _KEPT**2) ** 0.5 * fresh])
        values = inputs.from_normal(both)
        first = {name: value[: len(u)] for name, value in values.items()}
        last = {name: value[len(u) :] for name, value in values.items()}
        stepped = [name for name, law in inputs.marginals.items() if not law.is_continuous]
        beside = inputs.from_normal(both * (1 + _SMALLEST)) if stepped else {}
        for name in stepped:
            at_first, at_last = (beside[name] == values[name]).split(len(u))
            last[name] = torch.where(at_first | at_last, first[name], last[name])
        return _Segments(first, last)

    def __len__(self) -> int:
        return len(next(iter(self.first.values())))

    def _at(self, shares: Tensor) -> Sample:
        """The values at these shares [segments, k] of each, one segment after another."""
        values = {}
        for name, first in self.first.items():
            along = shares.reshape(*shares.shape, *[1] * (first.dim() - 1))
            values[name] = torch.lerp(first[:, None], self.last[name][:, None], along).flatten(0, 1)
        return values

    def responses(self, instance: Instance, cells: int = CELLS) -> Tensor:
        """[modes, segments, cells + 1], with NaN for what is not finite."""
        shares = torch.linspace(0, 1, cells + 1, dtype=torch.float64, device=instance.device)
        shares = shares.expand(len(self), -1)
        responses = instance.respond_far_out(self._at(shares), shares.numel())
        return responses.nan_to_num(torch.nan, torch.nan, torch.nan).reshape(-1, *shares.shape)

    def cell(self, number: Tensor) -> "_Segments":
        start = number[:, None].double()
        return _Segments(self._at(start / CELLS), self._at((start + 1) / CELLS))

    def chosen(self, mask: Tensor) -> "_Segments":
        first, last = ({k: v[mask] for k, v in end.items()} for end in (self.first, self.last))
        return _Segments(first, last)


def _misfits(responses: Tensor) -> Tensor:
    """By how much each cell's change departs from a parabola through the changes of all."""
    residuals = torch.diff(responses) @ _studentized().to(responses)
    return residuals.abs().nan_to_num(0.0)


@functools.cache
def _studentized() -> Tensor:
    """Takes values to the residuals of that fit, scaled so that an outlier has the largest."""
    place = torch.linspace(-1, 1, CELLS, dtype=torch.float64, device="cpu")
    basis = torch.linalg.qr(torch.linalg.vander(place, N=3)).Q
    residuals = torch.eye(CELLS, dtype=torch.float64, device="cpu") - basis @ basis.T
    studentized: Tensor = residuals / residuals.diagonal().sqrt()
    return studentized


def _moves_with_design(instance: Instance, across: _Segments, scale: Tensor) -> bool:
    """Whether a small change of the design takes a jump out of the short segment across it."""
    if not instance.design:
        return False
    sizes = [value.numel() for value in instance.design.values()]
    steps = _NUDGE * irregular(sum(sizes), instance.device)
    nudged = {
        name: value + size_of(value) * step.reshape(value.shape)
        for (name, value), step in zip(instance.design.items(), steps.split(sizes), strict=True)
    }
    try:
        before, after = (
            (across.responses(at, cells=1).diff(dim=-1)[..., 0] / scale[:, None]).abs().nansum(0)
            for at in (instance, instance.at(nudged))
        )
    except (InputError, ModelError):
        return True
    return bool((after < before / 2).any())


def _narrow_modes(instance: Instance, scatter: Tensor) -> tuple[int, ...]:
    capacities = instance.capacities
    if not any(capacities.smooth):
        return ()
    low, high = capacities.from_normal(scatter.new_tensor([-0.5, 0.5]).expand(len(scatter), 2)).T
    is_narrow = (high - low < _NARROW * scatter).tolist()
    return tuple(
        mode for mode, smooth in enumerate(capacities.smooth) if smooth and is_narrow[mode]
    )


def _counted_margins(instance: Instance, starts: Tensor, responses: Tensor) -> Tensor:
    """Along each segment, at its start's capacities; NaN for a mode whose own is integrated."""
    capacities = instance.capacities
    if starts.shape[1] > instance.inputs.dims:
        drawn = capacities.from_normal(capacities.by_mode(starts[:, instance.inputs.dims :]))
        return drawn[..., None] - responses
    is_smooth = instance.study.tensor(capacities.smooth).bool()
    return capacities.nominal().masked_fill(is_smooth, torch.nan)[:, None, None] - responses


def _saturates_at_limit(instance: Instance, margins: Tensor, scatter: Tensor) -> bool:
    """Whether failures lie exactly on a limit, as with max(g, 0). They have no slope to tell."""
    has_density = any(marginal.is_continuous for marginal in instance.inputs.marginals.values())
    return has_density and bool(((margins == 0).any(1) & (scatter > 0)).any())


def _is_uneven(margins: Tensor) -> bool:
    """As is the least of two margins in different units. One steep crossing may be a corner's."""
    crosses = margins[..., 1:] * margins[..., :-1] < 0
    changes = torch.where(crosses, torch.diff(margins).abs(), torch.nan).flatten(1)
    steep = changes > _UNEVEN * changes.nanquantile(0.1, dim=1, keepdim=True)
    return bool((steep.sum(1) > 1).any())

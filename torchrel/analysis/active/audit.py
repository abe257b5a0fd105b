"""Testing a surrogate that is sure of itself, by true runs where it could be wrong unawares."""

import contextlib
import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchrel.analysis.active.belief import Belief, by_time
from torchrel.analysis.active.doubt import Doubt, most_useful
from torchrel.analysis.active.experiment import Experiment
from torchrel.analysis.active.probes import (
    FEW_INPUTS,
    band_probes,
    drawn_back,
    far_probes,
    gap_probes,
    hidden_distance,
)
from torchrel.analysis.active.runs import Runs
from torchrel.analysis.goals import Goals
from torchrel.engine.instance import Instance
from torchrel.errors import ModelError
from torchrel.probability.streams import generator

_NEAR_LIMIT = 1  # runs of an audit, like the next
_JUST_SAFE = 3
_ODD = 2.5  # deviations toward failure, by which a safe run differs from what the others predict
_FAINTEST = 0.002  # of the scatter of the runs: such a hint may be the edge of an island
_STEP = 0.35  # standard deviations: over the distance from a band to the nearest run
_MOST_CLIMBS = 8  # steps, which cross an island's faint edge, or narrow down on a peak
_STEEP = 1.3  # the growth in a step, below which a peak is broad enough for the surrogate
_TALL = 0.1  # of the scatter of the runs: a peak that may go on to failure between two steps
_BAND_SHARE = 0.5  # of the other runs, at most, for those along each input
_SAME_DESIGN = 0.15  # the relative distance within which a run counts toward a design's audit


class Audit:
    """Of the experiment's present surrogate, at one design."""

    def __init__(
        self, experiment: Experiment, instance: Instance, goals: Goals, doubt: Doubt
    ) -> None:
        self._experiment = experiment
        self._known = experiment.known
        self._belief = experiment.belief
        self._instance = instance
        self._goals = goals
        self._doubt = doubt
        self._distance = hidden_distance(doubt.smallest, self._known.runs.u)

    @property
    def is_complete(self) -> bool:
        """Whether the runs rule out every half-space that would matter."""
        return not len(self._far)

    def _are_safe(self, responses: Tensor) -> Tensor:
        """Of responses [modes, n], against the mean capacities."""
        failed = self._goals.from_margins(self._instance.nominal_capacity()[:, None] - responses)
        return ~failed[list(self._goals.of_interest)].bool().any(0)

    def _seem_safe(self, u: Tensor) -> Tensor:
        if not len(u):
            return u.new_zeros(0, dtype=torch.bool)
        inputs = self._belief.columns.at(self._instance, u)
        sides = u.new_zeros(1, len(self._goals.modes))
        return self._are_safe(self._belief.responses(inputs, sides)[0])

    def _random(self) -> torch.Generator:
        return generator(self._experiment.next_key(), self._instance.device)

    def _runs_near(self) -> Runs:
        """Those whose place in the instance's standard normal space is known."""
        runs = self._known.runs
        runs = runs[~runs.u.isnan().any(1)]
        if not len(runs):
            return runs
        here = self._belief.columns.at(self._instance, runs.u)
        sizes = torch.maximum(here.abs(), self._known.runs.inputs.std(0))
        return runs[((runs.inputs - here).abs() <= _SAME_DESIGN * sizes).all(1)]

    @functools.cached_property
    def _far(self) -> Tensor:
        runs = self._runs_near()
        was_safe = self._are_safe(runs.responses.T)
        tried = self._known.failed_probes
        if tried is not None:
            was_safe = torch.cat([was_safe, torch.ones_like(tried[:, 0], dtype=torch.bool)])
        u = runs.u if tried is None else torch.cat([runs.u, tried])
        key = (*self._experiment.key, 0)  # the same directions each time
        random = generator(key, self._instance.device)
        probes = far_probes(u, was_safe, self._distance, self._seem_safe, random)
        # Counts repeat their values, so a run that was made for another point may stand for one.
        return probes[self._experiment.are_new(self._belief.columns.at(self._instance, probes))]

    @contextlib.contextmanager
    def _on_trial(self) -> Iterator[None]:
        """The runs meanwhile are compared with this surrogate, and count as an audit's."""
        before = len(self._known.runs)
        self._experiment.on_trial = self._belief
        try:
            yield
        finally:
            self._experiment.on_trial = None
            self._known.audited += len(self._known.runs) - before

    def passes(self) -> bool:
        """Test the surrogate with true runs. Returns whether it foresaw them all."""
        instance = self._instance
        far = self._far
        gaps = far[:0]
        if not self._known.has_probed_gaps:
            tried = torch.cat([self._runs_near().u, far])
            gaps = gap_probes(tried, self._distance, self._seem_safe, self._random())
        dims = instance.inputs.dims
        inside = most_useful(self._belief, instance, self._doubt.just_safe, _JUST_SAFE)[:, :dims]
        probes = torch.cat([far, gaps, inside])
        count = self._experiment.filling(len(probes) + _NEAR_LIMIT) - len(probes)
        near = most_useful(self._belief, instance, self._doubt.near_limit, count)[:, :dims]
        points = torch.cat([probes, near])
        workers = instance.evaluator.workers
        with self._on_trial():
            for first in range(0, len(points), workers):
                if not self._probe(points[first : first + workers], len(far) - first):
                    return False
            if not self._experiment.surprising and not self._probe_bands():
                return False
        self._known.has_probed_gaps = True
        is_surprised = bool(self._experiment.surprising)
        self._known.surprises += is_surprised
        return not is_surprised

    def _probe_bands(self) -> bool:
        """Runs at a design nearby count, so an optimization does not repeat them."""
        known = self._known
        before = len(known.runs)
        most = int(_BAND_SHARE * (before - known.band_runs)) - known.band_runs
        probes = band_probes(self._runs_near().u, self._distance, self._seem_safe, most)
        try:
            return all(map(self._run_or_part, probes.split(self._instance.evaluator.workers)))
        finally:
            known.band_runs += len(known.runs) - before

    def _run_or_part(self, u: Tensor) -> bool:
        """The model need not be defined where several inputs are far out together."""
        try:
            return self._run_at(u)
        except ModelError:
            alone = torch.diag_embed(u)[u != 0]
            if len(alone) == 1:
                raise
        return self._run_at(alone)

    def _run_at(self, u: Tensor) -> bool:
        return self._experiment.run_at(self._instance, u, moves=False)

    def _probe(self, u: Tensor, far: int) -> bool:
        """The first `far` points lie just beyond all that matters, so the model may fail there."""
        try:
            return self._run_at(u)
        except ModelError:
            if far <= 0:
                raise
        if len(u) > 1:
            return all(self._probe(point[None], far - number) for number, point in enumerate(u))
        self._run_at(drawn_back(u, self._distance))
        tried = self._known.failed_probes
        self._known.failed_probes = u if tried is None else torch.cat([tried, u])
        return True

    def follow_hint(self) -> bool:
        """Run around the oddest safe run, if it is twice as odd as the last. Returns if it did.

        A Gaussian process takes the faint edge of a deep, narrow dip for a ripple.
        """
        belief = self._belief
        known = self._known
        runs = belief.runs
        is_inner = runs.u.abs().amax(1) < self._distance  # beyond, the model need not be defined
        is_open = is_inner & self._are_safe(runs.responses.T)
        size, run = torch.where(is_open, _oddness(belief), 0.0).max(0)
        if size < max(_FAINTEST, 2 * known.hint):
            return False
        known.hint = size.item()
        unaware = belief.without(self._instance, torch.arange(len(runs), device=run.device) == run)
        with self._on_trial():
            self._climb(unaware, runs.u[run], _excess(unaware, runs[run[None]]).item())
        return True

    def _climb(self, unaware: Belief, centre: Tensor, height: float) -> None:
        """A compass search for the most by which the model passes what the other runs predict."""
        axes = self._telling_axes(unaware, centre, height)
        step = _STEP
        for _ in range(_MOST_CLIMBS):
            around = centre + step * torch.cat([axes, -axes])
            new = self._new_runs(around[around.abs().amax(1) < self._distance])
            if not len(new) or not self._are_safe(new.responses.T).all():
                return
            heights = _excess(unaware, new)
            if heights.max() > _STEEP * height:
                centre = new.u[heights.argmax()]
                height = heights.max().item()
            elif height > _TALL and _STEEP * heights.min() < height and step > _STEP / 4:
                step /= 2
            else:
                return

    def _telling_axes(self, unaware: Belief, centre: Tensor, height: float) -> Tensor:
        """All of a few; or else the one along which the odd run is odd, found by halving."""
        axes = torch.ones_like(centre).diag()[centre.abs().argsort(descending=True)]
        if len(axes) <= FEW_INPUTS:
            return axes
        inward = torch.where(centre > 0, -2 * _STEP, 2 * _STEP)
        while len(axes) > 1:
            moved, kept = axes.tensor_split(2)
            new = self._new_runs((centre + inward * moved.sum(0))[None])
            is_unchanged = ((_excess(unaware, new) - height).abs() < height / 2).all()
            axes = kept if is_unchanged else moved
        return axes

    def _new_runs(self, u: Tensor) -> Runs:
        before = len(self._known.runs)
        self._run_at(u)
        runs = self._known.runs
        return runs[torch.arange(before, len(runs), device=u.device)]


def _oddness(belief: Belief) -> Tensor:
    """By how much each odd run passes what the others predict, over their scatter; else 0."""
    sizes = []
    for regression in belief.regressions:
        predicted, scores = map(by_time, regression.left_out)
        values = by_time(regression.data.values)
        excess = (values - predicted) / values.std()
        typical = regression.typical_score.clamp(max=1)
        sizes.append(torch.where(scores > _ODD * typical, excess, 0.0).nan_to_num(0.0).amax(1))
    return torch.stack(sizes).amax(0)


def _excess(belief: Belief, runs: Runs) -> Tensor:
    """The most that each run's responses pass their predictions, over their scatter."""
    x = belief.features(runs.inputs)
    sizes = [
        by_time(belief.columns.values(runs, mode) - fit(x)).amax(1) / fit.data.values.std()
        for mode, fit in enumerate(belief.regressions)
    ]
    return torch.stack(sizes).amax(0)

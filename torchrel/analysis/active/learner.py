"""The loop of active learning: fit, measure the doubt, run where it is largest, and audit."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrel.analysis.active.belief import UNUSABLE, Belief
from torchrel.analysis.active.doubt import Candidates, Doubt, doubt_of, most_useful
from torchrel.analysis.active.probes import (
    drawn_back,
    far_probes,
    gap_probes,
    hidden_distance,
    probes_around,
)
from torchrel.analysis.active.runs import Columns, Runs
from torchrel.analysis.goals import Goals
from torchrel.engine.instance import Instance
from torchrel.errors import ModelError
from torchrel.probability.streams import REPLICATES, Key, SobolStream, generator
from torchrel.progress import announce
from torchrel.surrogates.regression import Form
from torchrel.surrogates.surrogate import varying

Nearby = Callable[[Instance, Tensor], Instance]
"""The problem at a design that is moved by these steps, each between -1 and 1."""

_FEWEST_RUNS = 10
_SPARE_RUNS = 8  # in a first design, beyond one for each input; or a quarter more, if that is more
_FEWEST_WITH_SLOPES = 6
_FIRST_REACH = 3.0  # in standard deviations, for a few inputs
_LEAST_REACH = 2.0  # for many, whose runs lie far out anyway
_FIRST_RADIUS = 6.0  # of the corners, between those two
_GROWTH = 0.06  # of the runs so far, in a batch, so that the number of fits grows slowly
_MOST_RUNS = 600  # beyond three for each input; a surrogate that needs more does not cope

_MOST_ADOPTED = 300  # earlier runs, beyond two for each input
_MOST_OTHER_VARIABLES = 30  # for runs at other designs to be of use

_NEAR_LIMIT = 1  # runs of an audit, like the next
_JUST_SAFE = 3
_SURPRISE = 4.0  # deviations
_MATTERS = 0.02  # of the scatter of a mode's runs
_ODD = 2.5  # deviations toward failure, by which a safe run differs from what the others predict
_MEDIAN_SCORE = 0.6745  # of a standard normal variable's size
_FAINTEST = 0.002  # of the scatter of the runs: such a hint may be the edge of an island
_MOST_CLIMBS = 5
_SAME_DESIGN = 0.15  # the relative distance within which a run counts toward a design's audit
_CONFIRMING = 3  # subset simulations, for the doubt that ends the learning


@dataclass(repr=False)
class Knowledge:
    """All that has been learnt, which a checkpoint can hold."""

    runs: Runs
    forms: list[Form] = field(default_factory=list)
    history: list[list[float]] = field(default_factory=list)
    """The runs so far, and a probability with the ends of its band, at each step."""
    adopted: int = 0
    """The runs that were made for another purpose."""
    audited: int = 0
    """The runs that were made to test the surrogate."""
    surprises: int = 0
    failed_probes: Tensor | None = None
    """The far probes at which the model failed, where that is too rare to matter."""
    steps: int = 0
    """Numbers each use of random numbers."""
    has_probed_gaps: bool = False
    hint: float = 0.0
    """The size of the last odd run that was looked around."""

    def __repr__(self) -> str:
        return repr(self.runs)


class Learner:
    """Learns the model of `instance`, and with `nearby`, how it changes with the design."""

    def __init__(
        self, instance: Instance, key: Key, known: Knowledge | None, nearby: Nearby | None
    ) -> None:
        self.columns = Columns(instance, moves_design=nearby is not None)
        self.known = known or Knowledge(self.columns.first_run())
        self._instance = instance
        self._study = instance.study
        self._key = key
        self._nearby = nearby
        self._belief: Belief | None = None
        self._has_read_journal = False
        self._surprising: Collection[int] = ()

    @property
    def belief(self) -> Belief:
        if self._belief is None:
            known = self.known
            self._belief = Belief(
                self._instance, self.columns, known.runs, known.forms, self._surprising
            )
            known.forms = self._belief.forms
            self._surprising = ()
        return self._belief

    def adopt(self, runs: Runs) -> None:
        """Take as many of some earlier runs as a surrogate can use."""
        instance = self._instance
        variables = self.columns.design_size
        if variables > _MOST_OTHER_VARIABLES:
            here = self.columns.matrix(instance, instance.inputs.nominal()).reshape(-1)
            runs = runs[(runs.inputs == here)[:, :variables].all(1)]
        most = _MOST_ADOPTED + 2 * len(self.columns.labels)
        new = self._unseen(runs).thinned(most, instance.nominal_capacity())
        self.take(self.columns.placed(instance, new))
        self.known.adopted += len(new)

    def take(self, runs: Runs) -> None:
        new = self._unseen(runs)
        if len(new):
            self.known.runs += new
            self._belief = None

    def _unseen(self, runs: Runs) -> Runs:
        seen = {tuple(row) for row in self.known.runs.inputs.tolist()}
        is_new = []
        for row in map(tuple, runs.inputs.tolist()):
            is_new.append(row not in seen)
            seen.add(row)
        return runs[torch.tensor(is_new, dtype=torch.bool, device=runs.inputs.device)]

    @property
    def is_overwhelmed(self) -> bool:
        """Whether so many runs have been made for it that a surrogate is not the way."""
        return self._own_runs >= _MOST_RUNS + 3 * len(self.columns.labels)

    @property
    def _own_runs(self) -> int:
        return len(self.known.runs) - self.known.adopted

    def _next_key(self) -> Key:
        self.known.steps += 1
        return (*self._key, self.known.steps)

    def _filling(self, count: int) -> int:
        """At least `count` runs, that keep every worker busy."""
        workers = self._study.evaluator.workers
        return workers * math.ceil(count / workers)

    def begin(self, instance: Instance, spread: Nearby | None) -> None:
        """Make the first runs, far apart, unless there are enough. `spread` moves their designs."""
        self._instance = instance
        dims = instance.inputs.dims
        variables = sum(value.numel() for value in instance.design.values()) if spread else 0
        reach = min(max(_FIRST_RADIUS / math.sqrt(max(dims, 1)), _LEAST_REACH), _FIRST_REACH)
        while missing := self._first_runs_missing(instance, spread is not None):
            count = self._filling(missing)
            stream = SobolStream(dims + variables, self._next_key(), instance.device)
            cube = 2 * stream.points(0, REPLICATES * count)[::REPLICATES] - 1  # one replicate
            at = [spread(instance, own[dims:]) if spread else instance for own in cube]
            if self._run(at, reach * cube[:, :dims]):
                return

    def _first_runs_missing(self, instance: Instance, moves_design: bool) -> int:
        """Earlier runs count only if they vary in everything that is to be learnt."""
        corners = instance.study.tensor([[-1.0], [1.0]]).expand(2, instance.inputs.dims)
        wanted = varying(self.columns.at(instance, corners))
        wanted[: self.columns.design_size] = moves_design
        inputs = self.known.runs.inputs
        varies = varying(torch.cat([inputs, self.columns.at(instance, corners)])) | wanted
        needed = first_runs(int(varies.sum()))
        if instance.evaluator.gives_gradients and len(inputs) <= 1:
            needed = _FEWEST_WITH_SLOPES
        if len(inputs) > 1 and (varies & ~varying(inputs)).any():
            return needed
        return max(needed - len(inputs), 0)

    def _run(self, instances: list[Instance], u: Tensor) -> bool:
        """Returns False, with no run, if the journal had others that change what is needed.

        While the journal has every run that is asked for, this study is retracing its own steps.
        """
        if not self._has_read_journal:
            stored = self.columns.in_journal()
            rows = [self.columns.at(at, own[None]) for at, own in zip(instances, u, strict=True)]
            asked = {tuple(row) for row in torch.cat(rows).tolist()}
            kept = [tuple(row) for row in stored.inputs.tolist()]
            if not asked <= set(kept):
                self._has_read_journal = True
                before = len(self.known.runs)
                others = [row not in asked for row in kept]
                self.adopt(stored[torch.tensor(others, dtype=torch.bool, device=u.device)])
                if len(self.known.runs) > before:
                    return False
        self._study.progress("true runs", self._study.counts.evaluations, None)
        affordable = int(max(min(len(u), self._study.counts.left), 1))
        runs = self.columns.run(instances[:affordable], u[:affordable])
        if self._belief is not None:
            modes = _surprising_modes(self._belief, runs, self._instance.nominal_capacity())
            self._surprising = [*self._surprising, *modes]
        self.take(runs)
        if affordable < len(u):
            self._study.counts.spend(len(u) - affordable)  # which raises
        return True

    def run_at(self, instance: Instance, u: Tensor, moves: bool = True) -> bool:
        """Runs at the points. To show the design's effect, every second one `moves` from it."""
        at = [instance] * len(u)
        if self._nearby is not None and moves:
            variables = sum(value.numel() for value in instance.design.values())
            random = generator(self._next_key(), instance.device)
            draws = torch.rand(len(u), variables, generator=random, dtype=u.dtype, device=u.device)
            for number, steps in enumerate(2 * draws - 1):
                if (len(self.known.runs) + number) % 2:
                    at[number] = self._nearby(instance, steps)
        return self._run(at, u[:, : instance.inputs.dims])

    def doubt(self, instance: Instance, goals: Goals, runs: int = 1) -> Doubt:
        self._instance = instance
        doubt = doubt_of(self.belief, instance, goals, self._next_key(), runs)
        shown = (
            goals.system if goals.system in doubt.pf else max(doubt.pf, key=doubt.pf.__getitem__)
        )
        pf = doubt.pf[shown]
        low = doubt.low[shown]
        high = doubt.high[shown]
        self.known.history.append([len(self.known.runs), pf, low, high])
        announce(
            self._study.progress,
            f"{len(self.known.runs)} runs, Pf {pf:.2e} ({low:.2e} to {high:.2e})",
        )
        return doubt

    def refine(
        self, instance: Instance, candidates: list[Candidates], least: int = 1, moves: bool = True
    ) -> None:
        count = self._filling(max(least, int(_GROWTH * self._own_runs)))
        self.run_at(instance, most_useful(self.belief, instance, candidates, count), moves)

    def learn(
        self, instance: Instance, goals: Goals, width: float, most: float = math.inf
    ) -> Doubt | None:
        """Run until the band is within `width` of each probability, and an audit agrees.

        Returns None if `most` runs, or all that a surrogate can use, do not get there.
        """
        last = len(self.known.runs) + most
        is_confirmed = False
        while True:
            doubt = self.doubt(instance, goals, _CONFIRMING if is_confirmed else 1)
            is_narrow = doubt.width <= width and not doubt.fragile
            far = self._far_probes(instance, goals, doubt) if is_narrow else None
            if far is not None and is_confirmed and not len(far):
                if not self._follow_hint(instance, goals, hidden_distance(doubt.smallest, far)):
                    return doubt
                is_confirmed = not self._surprising
                continue
            if len(self.known.runs) >= last or self.is_overwhelmed:
                return None
            if far is None:
                self.refine(instance, doubt.doubtful if doubt.width > width else doubt.fragile)
                is_confirmed = False
            else:
                is_confirmed = self._audit(instance, goals, doubt, far)

    def _is_safe(self, instance: Instance, goals: Goals, responses: Tensor) -> Tensor:
        """Of responses [modes, n], against the mean capacities."""
        failed = goals.from_margins(instance.nominal_capacity()[:, None] - responses)
        return ~failed[list(goals.of_interest)].bool().any(0)

    def _verdicts(self, instance: Instance, goals: Goals) -> Callable[[Tensor], Tensor]:
        def is_safe(u: Tensor) -> Tensor:
            if not len(u):
                return u.new_zeros(0, dtype=torch.bool)
            sides = u.new_zeros(1, len(goals.modes))
            responses = self.belief.responses(self.columns.at(instance, u), sides)[0]
            return self._is_safe(instance, goals, responses)

        return is_safe

    def _runs_near(self, instance: Instance) -> Runs:
        """Those whose place in the instance's standard normal space is known."""
        runs = self.known.runs
        runs = runs[~runs.u.isnan().any(1)]
        if not len(runs):
            return runs
        here = self.columns.at(instance, runs.u)
        sizes = torch.maximum(here.abs(), self.known.runs.inputs.std(0))
        return runs[((runs.inputs - here).abs() <= _SAME_DESIGN * sizes).all(1)]

    def _far_probes(self, instance: Instance, goals: Goals, doubt: Doubt) -> Tensor:
        runs = self._runs_near(instance)
        was_safe = self._is_safe(instance, goals, runs.responses.T)
        tried = self.known.failed_probes
        if tried is not None:
            was_safe = torch.cat([was_safe, torch.ones_like(tried[:, 0], dtype=torch.bool)])
        u = runs.u if tried is None else torch.cat([runs.u, tried])
        distance = hidden_distance(doubt.smallest, u)
        random = generator((*self._key, 0), instance.device)  # the same directions each time
        return far_probes(u, was_safe, distance, self._verdicts(instance, goals), random)

    def _audit(self, instance: Instance, goals: Goals, doubt: Doubt, far: Tensor) -> bool:
        """Test the surrogate with true runs. Returns whether it foresaw them all."""
        belief = self.belief
        known = self.known
        before = len(known.runs)
        distance = hidden_distance(doubt.smallest, far)
        gaps = far[:0]
        if not known.has_probed_gaps:
            random = generator(self._next_key(), instance.device)
            tried = torch.cat([self._runs_near(instance).u, far])
            gaps = gap_probes(tried, distance, self._verdicts(instance, goals), random)
        inside = most_useful(belief, instance, doubt.just_safe, _JUST_SAFE)[:, : far.shape[1]]
        probes = torch.cat([far, gaps, inside])
        count = self._filling(len(probes) + _NEAR_LIMIT) - len(probes)
        near = most_useful(belief, instance, doubt.near_limit, count)[:, : far.shape[1]]
        points = torch.cat([probes, near])
        for first in range(0, len(points), self._study.evaluator.workers):
            batch = points[first : first + self._study.evaluator.workers]
            self._belief = belief  # which is what is on trial
            if not self._probe(instance, batch, len(far) - first, distance):
                return False
        known.has_probed_gaps = True
        known.audited += len(known.runs) - before
        is_surprised = bool(self._surprising)
        if is_surprised:
            known.surprises += 1
        return not is_surprised

    def _follow_hint(self, instance: Instance, goals: Goals, distance: float) -> bool:
        """Run around the oddest safe run, if it is twice as odd as the last. Returns if it did.

        A Gaussian process takes the faint edge of a deep, narrow dip for a ripple.
        """
        belief = self.belief
        runs = belief.runs
        is_inner = runs.u.abs().amax(1) < distance  # beyond which the model need not be defined
        is_open = is_inner & self._is_safe(instance, goals, runs.responses.T)
        sizes = []
        for regression in belief.regressions:
            predicted, scores = regression.left_out
            values = regression.data.values
            excess = (values - predicted) / values.std()
            # A few odd runs inflate the variance and hide each other, but not from a median.
            typical = (scores.abs().median() / _MEDIAN_SCORE).clamp(max=1)
            sizes.append(
                torch.where(is_open & (scores > _ODD * typical), excess, 0.0).nan_to_num(0.0)
            )
        size, run = torch.stack(sizes).amax(0).max(0)
        if size < max(_FAINTEST, 2 * self.known.hint):
            return False
        centre = runs.u[run]
        for _ in range(_MOST_CLIMBS):  # toward the deepest part of the dip
            self.known.hint = max(self.known.hint, size.item())
            before = len(self.known.runs)
            around = probes_around(centre, generator(self._next_key(), instance.device))
            self._belief = belief
            if not self.run_at(instance, around, moves=False):
                break
            new = self.known.runs[torch.arange(before, len(self.known.runs), device=centre.device)]
            deeper, best = _excess(belief, new).max(0)
            centre = new.u[best]
            is_safe = self._is_safe(instance, goals, new.responses.T).all()
            if deeper < size / 2 or not is_safe or centre.abs().max() >= distance:
                break
            size = size + deeper
        self.known.audited += len(self.known.runs) - len(runs)
        return True

    def _probe(self, instance: Instance, u: Tensor, far: int, distance: float) -> bool:
        """The first `far` points lie just beyond all that matters, so the model may fail there."""
        try:
            return self.run_at(instance, u, moves=False)
        except ModelError:
            if far <= 0:
                raise
        if len(u) > 1:
            return all(
                self._probe(instance, own[None], far - n, distance) for n, own in enumerate(u)
            )
        self.run_at(instance, drawn_back(u, distance), moves=False)
        tried = self.known.failed_probes
        self.known.failed_probes = u if tried is None else torch.cat([tried, u])
        return True


def _excess(belief: Belief, runs: Runs) -> Tensor:
    """The most that each run's responses pass their predictions, over their scatter."""
    x = belief.features(runs.inputs)
    pairs = zip(belief.regressions, runs.responses.T, strict=True)
    return torch.stack([(own - fit(x)) / fit.data.values.std() for fit, own in pairs]).amax(0)


def first_runs(entries: int) -> int:
    return max(_FEWEST_RUNS, entries + max(_SPARE_RUNS, entries // 4))


def _surprising_modes(belief: Belief, runs: Runs, capacities: Tensor) -> list[int]:
    """Those whose new runs lie far outside the surrogate's band, by enough to matter."""
    x = belief.features(runs.inputs)
    modes = []
    for mode, regression in enumerate(belief.regressions):
        mean, deviation = regression.predict(x)
        responses = runs.responses[:, mode]
        errors = (regression.form.output(responses) - mean).abs()
        is_off = errors > (_SURPRISE * deviation).clamp(min=_MATTERS)
        # A failed run has no value, and is a surprise only where the surrogate expects no failure.
        is_expected = regression.form.output.inverse(mean) >= capacities[mode]
        if torch.where(responses.abs() < UNUSABLE, is_off, (responses > 0) & ~is_expected).any():
            modes.append(mode)
    return modes

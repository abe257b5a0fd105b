"""The true runs of a study: choosing the first, making and keeping them, and the fit to them."""

import itertools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrel.analysis.active.belief import UNUSABLE, Belief, by_time
from torchrel.analysis.active.runs import Columns, Runs
from torchrel.engine.instance import Instance
from torchrel.probability.streams import REPLICATES, Key, SobolStream, generator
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

_MOST_ADOPTED = 300  # earlier runs, beyond two for each input
_MOST_OTHER_VARIABLES = 30  # for runs at other designs to be of use

_SURPRISE = 4.0  # deviations
_MATTERS = 0.02  # of the scatter of a mode's runs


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
    band_runs: int = 0
    """The runs that were made to look for a band of failure along each input."""

    def __repr__(self) -> str:
        return repr(self.runs)


class Experiment:
    """Runs the model of `instance`, and with `nearby`, at other designs too."""

    def __init__(
        self, instance: Instance, key: Key, known: Knowledge | None, nearby: Nearby | None
    ) -> None:
        self.columns = Columns(instance, moves_design=nearby is not None)
        self.known = known or Knowledge(self.columns.first_run())
        if not self.columns.can_learn_from(self.known.runs):
            vars(self.known).update(runs=self.columns.first_run(), forms=[], adopted=0)
        self._instance = instance
        self._study = instance.study
        self.key = key
        self._nearby = nearby
        self._belief: Belief | None = None
        self._has_read_journal = False
        self.on_trial: Belief | None = None
        """What new runs are compared with during an audit, in place of the latest fit."""
        self.surprising: Collection[int] = ()
        """The modes whose runs since the last fit lay far outside its band."""

    @property
    def belief(self) -> Belief:
        if self._belief is None:
            known = self.known
            if len(known.runs) <= 1:  # as when a checkpoint's runs were of no use
                self.begin(self._instance, self._nearby)
            self._belief = Belief(
                self._instance, self.columns, known.runs, known.forms, self.surprising
            )
            known.forms = self._belief.forms
            self.surprising = ()
        return self._belief

    def adopt(self, runs: Runs) -> None:
        """Take as many of some earlier runs as a surrogate can use."""
        instance = self._instance
        variables = self.columns.design_size
        if variables > _MOST_OTHER_VARIABLES:
            here = self.columns.matrix(instance, instance.inputs.nominal()).reshape(-1)
            runs = runs[(runs.inputs == here)[:, :variables].all(1)]
        most = _MOST_ADOPTED + 2 * len(self.columns.labels)
        new = runs[self.are_new(runs.inputs)].thinned(most, instance.nominal_capacity())
        self.take(self.columns.placed(instance, new))
        self.known.adopted += len(new)

    def take(self, runs: Runs) -> None:
        new = runs[self.are_new(runs.inputs)]
        if len(new):
            self.known.runs += new
            self._belief = None

    def are_new(self, inputs: Tensor) -> Tensor:
        seen = {tuple(row) for row in self.known.runs.inputs.tolist()}
        is_new = []
        for row in map(tuple, inputs.tolist()):
            is_new.append(row not in seen)
            seen.add(row)
        return torch.tensor(is_new, dtype=torch.bool, device=inputs.device)

    def next_key(self) -> Key:
        self.known.steps += 1
        return (*self.key, self.known.steps)

    def filling(self, count: int) -> int:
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
            count = self.filling(missing)
            stream = SobolStream(dims + variables, self.next_key(), instance.device)
            cube = 2 * stream.points(0, REPLICATES * count)[::REPLICATES] - 1  # one replicate
            at = [spread(instance, point[dims:]) if spread else instance for point in cube]
            if self._run(at, reach * cube[:, :dims]):
                break
        self.vary_all(instance)

    def vary_all(self, instance: Instance) -> None:
        """Run where a number differs that all the runs so far share.

        A surrogate would be sure that it has no effect: a rare event's count, or a column of a
        catalogue in which the rows so far agree.
        """
        u = self.columns.along_axes(instance)
        there = self.columns.at(instance, u)
        while True:
            inputs = self.known.runs.inputs
            differs = ((there != inputs[0]) & ~varying(inputs)).any(1)
            if not differs.any():
                return
            self._run([instance], u[differs][:1])

    def _first_runs_missing(self, instance: Instance, moves_design: bool) -> int:
        """Earlier runs count only if they vary in everything that is to be learnt."""
        corners = instance.study.tensor([[-1.0], [1.0]]).expand(2, instance.inputs.dims)
        wanted = varying(self.columns.at(instance, corners))
        wanted[: self.columns.design_size] = moves_design
        inputs = self.known.runs.inputs
        varies = varying(torch.cat([inputs, self.columns.at(instance, corners)])) | wanted
        needed = first_runs(int(varies.sum()))
        if self.columns.has_slopes and len(inputs) <= 1:
            needed = _FEWEST_WITH_SLOPES
        if len(inputs) > 1 and (varies & ~varying(inputs)).any():
            return needed
        return max(needed - len(inputs), 0)

    def _run(self, instances: list[Instance], u: Tensor) -> bool:
        """Returns False, with no run, if the journal had others that change what is needed.

        While the journal has every run that is asked for, this study is retracing its own steps.
        """
        inputs = self.columns.at_each(instances, u)
        is_new = self.are_new(inputs)  # as counts need not be
        if not is_new.any():
            return True
        instances = list(itertools.compress(instances, is_new.tolist()))
        u = u[is_new]
        if not self._has_read_journal:
            stored = self.columns.in_journal()
            asked = {tuple(row) for row in inputs[is_new].tolist()}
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
        if belief := self.on_trial or self._belief:
            modes = _surprising_modes(belief, runs, self._instance.nominal_capacity())
            self.surprising = [*self.surprising, *modes]
        self.take(runs)
        if affordable < len(u):
            self._study.counts.spend(len(u) - affordable)  # which raises
        return True

    def run_at(self, instance: Instance, u: Tensor, moves: bool = True) -> bool:
        """Runs at the points. To show the design's effect, every second one `moves` from it."""
        if not len(u):
            return True
        at = [instance] * len(u)
        if self._nearby is not None and moves:
            variables = sum(value.numel() for value in instance.design.values())
            random = generator(self.next_key(), instance.device)
            draws = torch.rand(len(u), variables, generator=random, dtype=u.dtype, device=u.device)
            for number, steps in enumerate(2 * draws - 1):
                if (len(self.known.runs) + number) % 2:
                    at[number] = self._nearby(instance, steps)
        return self._run(at, u[:, : instance.inputs.dims])


def first_runs(entries: int) -> int:
    return max(_FEWEST_RUNS, entries + max(_SPARE_RUNS, entries // 4))


def _surprising_modes(belief: Belief, runs: Runs, capacities: Tensor) -> list[int]:
    """Those whose new runs lie far outside the surrogate's band, by enough to matter."""
    x = belief.features(runs.inputs)
    modes = []
    for mode, regression in enumerate(belief.regressions):
        mean, deviation = regression.predict(x)
        responses = belief.columns.values(runs, mode)
        errors = (regression.form.output(responses) - mean).abs()
        is_off = errors > (_SURPRISE * deviation).clamp(min=_MATTERS)
        # A failed run has no value, and is a surprise only where the surrogate expects no failure.
        is_expected = by_time(regression.form.output.inverse(mean)).amax(1) >= capacities[mode]
        has_failed = runs.responses[:, mode] >= UNUSABLE
        if (is_off & (responses.abs() < UNUSABLE)).any() or (has_failed & ~is_expected).any():
            modes.append(mode)
    return modes

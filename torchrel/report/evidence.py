"""What a report's figures need from the model. Each part is computed once, when it is first used.

The samples are the first of the analysis's own. An expensive model is never run: its surrogate
stands in.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.analysis.first_order.design_points import survey
from torchrel.analysis.first_order.form import describe, require_smooth
from torchrel.analysis.first_order.surfaces import Surfaces
from torchrel.analysis.goals import Goals
from torchrel.analysis.inverse.sufficiency import sample_for_factors
from torchrel.analysis.result import Analysis, DesignPoint
from torchrel.analysis.sampling.integrand import Integrand, Plan
from torchrel.engine.instance import Instance
from torchrel.engine.study import Study, usable_device
from torchrel.errors import InputError, TorchrelError
from torchrel.model.problem import Problem, statement_of
from torchrel.optimization.result import Optimum
from torchrel.probability.streams import REPLICATES, SobolStream
from torchrel.report.plots import analysis_of
from torchrel.structures.mesh import Mesh
from torchrel.structures.sketches import sketching

Result = Analysis | Optimum

_MOST_SAMPLES = 2**14
_MOST_VALUES = 2**22  # in all the samples of a figure
_SLOW_SAMPLES = 64
_ROUGH_ERROR = 0.1  # of the analysis that stands in, where a stored result has no samples
_MOST_CURVED = 30  # inputs, for each of which a Hessian takes a backward pass
_GOVERNING = 12  # modes whose design points rank the inputs


class WouldSpendError(InputError):
    def __init__(self) -> None:
        super().__init__("it would cost more runs of the model")


@dataclass(frozen=True)
class Weighted:
    """Responses and capacities [modes, n], with weights whose mean is about 1.

    The capacities are None where the analysis integrated them exactly.
    """

    response: Tensor
    capacity: Tensor | None
    weights: Tensor


class Evidence:
    def __init__(self, problem: Problem, result: Result) -> None:
        self.problem = problem
        self.result = result
        self.analysis = result if isinstance(result, Analysis) else result.check
        self.statement = statement_of(problem)

    def _instance_of(self, problem: Problem) -> Instance:
        """On the study's device and in its precision, since the model may hold tensors."""
        settings = self.result.settings
        dtype = torch.float32 if settings.get("dtype") == "torch.float32" else torch.float64
        try:
            device = usable_device(settings.get("device"))
        except InputError:
            device = torch.device("cpu")
        with torch.no_grad():
            study = Study(problem, self.result.seed, device, dtype, distributed=False)
            return study.at(self.result.design)

    @functools.cached_property
    def stated(self) -> Instance:
        """For the functions of the design. Its model must not be run."""
        if self.statement.prepare is None or self.statement.prepare.outside is None:
            return self._instance_of(self.problem)

        def refuse() -> None:
            raise WouldSpendError

        return self._instance_of(self.problem.replace(prepare=refuse))

    @functools.cached_property
    def instance(self) -> Instance:
        """One whose model may be run."""
        if not self.statement.is_expensive:
            return self.stated
        surrogate = self.analysis.surrogate if self.analysis else None
        if surrogate is None or self.statement.has_outside_part:
            raise WouldSpendError
        changes = {self.statement.model.role: surrogate}
        return self._instance_of(self.problem.replace(**changes, expensive=False))

    def governing(self) -> list[str]:
        """The modes' labels, from the one that fails most often."""
        return list(analysis_of(self.result)._governing_first())

    @property
    def _count(self) -> int:
        if self.instance.is_slow:
            return _SLOW_SAMPLES
        count = min(_MOST_VALUES // self.instance.width, _MOST_SAMPLES)
        return REPLICATES * max(count // REPLICATES, 4)

    @functools.cached_property
    @torch.no_grad()
    def typical_responses(self) -> Tensor:
        """[modes, n], with no weights: the analysis's own if it sampled plainly."""
        plan = self.analysis._plan if self.analysis else None
        if plan is not None and plan.proposal is None and not self.instance.is_slow:
            return self.sampled.response
        inputs = self.instance.inputs
        count = min(self._count, _MOST_SAMPLES // 4)
        points = SobolStream(inputs.dims, (0,), self.instance.device).points(0, count)
        return self.instance.respond_far_out(inputs.from_uniform(points), count)

    @functools.cached_property
    def goals(self) -> Goals:
        return Goals(self.instance, [])

    def _plan(self) -> Plan:
        if self.instance.is_slow:
            raise InputError("each sample would take a solve of its own")
        plan = self.analysis._plan if self.analysis else None
        return plan or sample_for_factors(self.instance, self.goals, _ROUGH_ERROR).plan

    @functools.cached_property
    @torch.no_grad()
    def sampled(self) -> Weighted:
        instance = self.instance
        plan = self._plan()
        integrand = Integrand(instance, self.goals, plan)
        draws = list(integrand.draws(min(plan.rounds[-1], self._count)))
        responses = [instance.respond_far_out(integrand.inputs(d), len(d.points)) for d in draws]
        weights = [
            d.points.new_ones(len(d.points)) if d.weights is None else d.weights for d in draws
        ]
        capacity = None
        if not plan.conditional:
            u = torch.cat([draw.normal[:, instance.inputs.dims :] for draw in draws])
            capacity = instance.capacities.from_normal(instance.capacities.by_mode(u))
        return Weighted(torch.cat(responses, 1), capacity, torch.cat(weights))

    @functools.cached_property
    def design_points(self) -> tuple[DesignPoint, ...]:
        """FORM's, of the governing modes."""
        if self.analysis and self.analysis.design_points:
            return self.analysis.design_points
        instance = self.instance
        require_smooth(instance, "form")
        labels = self.governing() if self.analysis else instance.modes.labels
        modes = np.array([instance.modes.numbers(label)[0] for label in labels[:_GOVERNING]])
        every = Surfaces.of(instance)
        surfaces = dataclasses.replace(every, margins=lambda u, k: every.margins(u, modes[k]))
        sees_saddles = surfaces.dims <= _MOST_CURVED and not instance.is_slow
        points = survey(surfaces, len(modes), curvature=sees_saddles).points
        points.which = modes[points.which]
        if not len(points):
            raise InputError("FORM finds no design point here, so it cannot rank the inputs")
        return describe(instance, points, points.beta)

    @functools.cached_property
    def _solved(self) -> Mesh | None:
        """The truss or frame that the model solves first, with its loads at the mean inputs."""
        if self.statement.is_expensive or self.statement.has_outside_part:
            return None
        with sketching() as meshes, torch.no_grad():
            try:
                instance = self._instance_of(self.problem)
                instance.warm()
                prepared = meshes[:1] if self.statement.prepare else []
                meshes.clear()
                instance.nominal_response()
            except TorchrelError:
                return None
        return next(iter([*meshes, *prepared]), None)

    @property
    def has_mesh(self) -> bool:
        return self.statement.view is not None or self._solved is not None

    @functools.cached_property
    def mesh(self) -> Mesh:
        """The problem's view. A truss or frame gains the loads and the risk that it lacks."""
        mesh = self._solved if self.statement.view is None else self._viewed()
        if mesh is None:
            raise InputError("the problem has no view=, the function that gives its mesh")
        if mesh.cells.shape[1] != 2:
            return mesh
        fields = dict(mesh.cell_data)
        by_member = [risk for risk in self._risk().values() if risk.shape == (len(mesh.cells),)]
        if by_member:
            fields.setdefault("risk", sum(by_member))
        solved = self._solved
        if solved is None or solved.cells.shape != mesh.cells.shape:
            return dataclasses.replace(mesh, cell_data=fields)
        fields.setdefault("area", solved.cell_data["area"])
        return dataclasses.replace(mesh, cell_data=fields, loads=mesh.loads or solved.loads)

    def _risk(self) -> dict[str, Tensor]:
        if self.analysis is None:
            return {}
        return {name: mode.pf.detach() for name, mode in self.analysis.modes.items()}

    def _viewed(self) -> Mesh:
        view = self.statement.view
        assert view is not None
        risk = {name: values.to(self.stated.device) for name, values in self._risk().items()}
        if not risk and view.takes("risk"):
            modes = self.instance.modes
            risk = modes.split(self.instance.study.tensor([math.nan] * len(modes)))
        mesh = self.stated.call(view, risk=risk)
        if not isinstance(mesh, Mesh):
            raise InputError(
                "view must return a structures.Mesh, such as truss.mesh(area=A), not "
                f"{type(mesh).__name__}"
            )
        return mesh

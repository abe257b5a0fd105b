"""What a sampled assessment says of the planes' errors, in value and in slope."""

import numpy as np
import torch

from torchrel.analysis.first_order.surfaces import Array, array
from torchrel.analysis.sampling.simulation import Simulation
from torchrel.analysis.sampling.tally import Tally
from torchrel.engine.instance import Instance
from torchrel.optimization.derivatives import finite_jacobian
from torchrel.optimization.models.indices import Indices
from torchrel.optimization.models.planes import Planes
from torchrel.optimization.run import Run
from torchrel.optimization.slacks import index
from torchrel.probability.special import normal_log_pdf

_FORM_SCATTER = 0.03  # in β: how much FORM's error commonly differs from mode to mode
_CURVED = 0.05  # an error in β from which FORM's slope is in doubt too
_SLOPE_SAMPLES = 2**14
_WORTHWHILE = 0.05  # the share of the Lagrangian's gradient that is worth a correction


def _sampled(tally: Tally) -> tuple[Array, Array]:
    """Each goal's β and its standard error, which is infinite where too few samples fail."""
    beta = index(tally.pf.detach())
    errors = tally.scatter / normal_log_pdf(beta).exp()
    known = tally.resolved & beta.isfinite() & (tally.pf > 0)
    return array(beta), array(torch.where(known, errors, torch.inf))


def offsets(model: Indices, planes: Planes, beta: Array, tally: Tally, weights: Array) -> Array:
    """For each plane, its mode's sampled β less FORM's.

    Where that is noisy, it is drawn toward the mean of the modes that matter (Stein 1956).
    """
    from scipy.special import ndtri

    count = len(weights)
    p = np.bincount(planes.modes, np.exp(model.log_probability(beta)[0]), count)
    sampled, errors = (part[:count] for part in _sampled(tally))
    usable = np.isfinite(errors) & (p > 0) & (p < 1)
    gaps = np.where(usable, sampled, 0.0) + ndtri(np.where(usable, p, 0.5))
    trust = usable * _FORM_SCATTER**2 / (_FORM_SCATTER**2 + errors**2)
    votes = trust * np.abs(weights)
    mean = votes @ gaps / votes.sum() if votes.any() else 0.0
    # A gap that is far beyond its error is believed whole.
    spread = np.maximum(_FORM_SCATTER**2, (gaps - mean) ** 2 - 4 * np.where(usable, errors, 0) ** 2)
    by_mode: Array = mean + usable * spread / (spread + errors**2) * (gaps - mean)
    return by_mode[planes.modes]


@torch.enable_grad()
def tilt(
    run: Run,
    instance: Instance,
    model: Indices,
    planes: Planes,
    beta: Array,
    gaps: Array,
    tally: Tally,
    multipliers: Array,
) -> Array:
    """The sampled gradient of the Lagrangian less the planes', in one backward pass for each.

    Added to the cost's, it makes the model's optimum the true one (Roberts 1979). A union is
    differentiated through its modes, with the model's weights, since its own gradient jumps where
    they tie. Modes whose β was right are left alone: the samples would add only noise.
    """
    leaf = run.space.coordinates_of(instance.design).detach().requires_grad_()
    plan = run.state.plan
    jacobian = multipliers[:, None] * model(beta)[1]
    known = np.isfinite(_sampled(tally)[1])
    of_goals = np.zeros(len(run.goals))
    of_planes = np.zeros(len(planes))
    for number, limit in enumerate(run.goals.limits):
        if number in model.events:
            of_goals[limit.goal] += multipliers[number] * known[limit.goal]
            of_planes += jacobian[number] * known[limit.goal]
        else:
            weights = jacobian[number] * (known[planes.modes] & (np.abs(gaps) > _CURVED))
            of_goals += np.bincount(planes.modes, weights, len(of_goals))
            of_planes += weights
    if plan is None or np.abs(of_planes).sum() <= _WORTHWHILE * np.abs(jacobian).sum():
        return np.zeros(len(leaf))

    instance = run.instance(leaf)
    plan = plan.replace(rounds=(min(plan.rounds[-1], _SLOPE_SAMPLES),))
    pf = Simulation.repeat(instance, run.goals.changed(with_gradient=[]), plan).final_tally().pf
    numbers = np.flatnonzero(of_goals)
    sampled = run.study.tensor(of_goals[numbers]) @ index(pf[numbers.tolist()])
    numbers = np.flatnonzero(of_planes)
    modelled = run.study.tensor(of_planes[numbers]) @ planes[numbers].betas(instance)
    if not sampled.isfinite():
        return np.zeros(len(leaf))
    found: Array = finite_jacobian((modelled - sampled)[None], leaf)[0]
    return found

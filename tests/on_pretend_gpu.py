"""Runs a group of cases on the pretend GPU, and prints each one's name, fault and seconds as JSON.

The group is calls, waits or studies, of which the last takes minutes. A second argument is a
pattern that picks some of its cases.
"""

import json
import os
import re
import runpy
import sys
import tempfile
import time
import traceback
from pathlib import Path

import pretend_gpu

# isort: split
import practice
import pytest
import torch
from known import BEAM, U, beam

import torchrel as tr
from torchrel.analysis.api import METHODS
from torchrel.optimization.api import STRATEGIES
from torchrel.structures import Frame, Truss, sections

EXAMPLES = Path(__file__).parents[1] / "examples" / "topology"
TRUSS = Truss([(0, 0), (2, 0), (1, 1)], [(0, 2), (1, 2)], {0: "xy", 1: "xy"})
PORTAL = Frame(
    [(0, 0), (0, 3), (4, 3), (4, 0)],
    [(0, 1), (1, 2), (2, 3)],
    {0: "all", 3: "xy"},
    releases={1: "end"},
    springs={3: (0, 0, 50.0)},
)
MARGINALS = {
    "normal": tr.Normal(mean=2, cov=0.1),
    "lognormal": tr.LogNormal(mean=2, cov=0.1),
    "gumbel": tr.Gumbel(mean=2, cov=0.1),
    "weibull": tr.Weibull(mean=2, cov=0.1),
    "gamma": tr.Gamma(mean=2, cov=0.1),
    "beta": tr.Beta(a=2, b=3, low=1.5, high=2.6),
    "uniform": tr.Uniform(low=1.5, high=2.5),
    "triangular": tr.Triangular(low=1.5, mode=2, high=2.6),
    "truncated": tr.Truncated(tr.Normal(mean=2, std=0.2), low=1.7, high=2.6),
    "largest": tr.Largest(tr.Normal(mean=1.7, std=0.2), 10),
    "gev": tr.GEV(shape=0.1, mean=2, std=0.2),
    "frechet": tr.Frechet(mean=2, cov=0.1),
    "smallest": tr.SmallestGumbel(mean=2, cov=0.1),
    "shifted": tr.Shifted(tr.Weibull(shape=2, scale=0.5), 1.6),
    "mixture": tr.Mixture([1.5, tr.Normal(mean=2, std=0.2)], [0.3, 0.7]),
    "poisson": tr.Poisson(mean=2),
    "categorical": tr.Categorical([1.0, 2.5], [0.4, 0.6]),
    "samples": tr.Samples([1.7, 1.9, 2.0, 2.3]),
}


def on(device, values):
    return torch.tensor(values, dtype=torch.float64, device=device)


def one_mode(response, capacity, start=1.0, **random):
    design = {"a": tr.Design(start, (0.1, 9))}
    return tr.Problem(design=design, random=random, response=response, capacity=capacity)


def portal(a, P, T):
    state = PORTAL.solve(
        section=sections.rectangle([0.2, 0.3, 0.2], a),
        modulus=3e4,
        loads={1: (P, 0)},
        distributed={1: (0, -1)},
        point_loads={1: [(1.0, (0, -P))]},
        partial_loads={1: [(1.0, 2.0, (0, -1))]},
        weight=(0, -1),
        temperature=T[:, None],
        expansion=1e-5,
        settlement={0: (0, -1e-3)},
    )
    return state.peak_moment_z.abs() + state.stress / 1e3 + state.reaction[:, 0, :1] / 1e3


def loaded_truss(a, P):
    stress = TRUSS.solve(area=a, modulus=1, loads={2: (0, -P)}).stress.abs()
    return (stress * TRUSS.lengths * a.new_tensor([1.0, 0.9]))[:, [1, 0]]


LOAD = tr.Normal(mean=1, std=0.2)
WRITTEN = {
    **{f"{k} input": one_mode(lambda a, x: x / a, 2.2, x=m) for k, m in MARGINALS.items()},
    **{
        f"{k} capacity": one_mode(lambda a, x: x * 1.6 / a, m, x=LOAD) for k, m in MARGINALS.items()
    },
    "ends on two devices": one_mode(
        lambda x: x.sum(-1), 17.0, 9.0, x=lambda a: tr.Uniform(low=[7, 8], high=a)
    ),
    "constants of the model": one_mode(loaded_truss, 1.3, [1.0, 1.0], P=LOAD),
    "frame": one_mode(portal, tr.Normal(mean=4, std=0.4), 0.4, P=LOAD, T=LOAD),
    "field": one_mode(
        lambda a, z: z.mean(-1) / a, 1.2, z=tr.RandomField([0, 1, 2], LOAD, length=2)
    ),
    "copula": one_mode(lambda a, x, y: (x + y) / a, 2.5, x=LOAD, y=LOAD).replace(
        dependence=tr.ClaytonCopula("x", "y", tau=0.4)
    ),
    "vote": one_mode(
        lambda a, x: x / a, tr.Shared(LOAD), [1.0, 1.1], x=lambda: tr.Normal(mean=[1, 1], std=0.1)
    ).replace(system=tr.KofN(2)),
    **{name: tr.problems.get(name) for name in ("cantilever", "ten-bar", "tower", "frame")},
}


def with_gradient(problem, method, device, **settings):
    design = {k: v.start.to(device).clone().requires_grad_() for k, v in problem.design.items()}
    pf = tr.analyze(problem, method, design=design, device=device, **settings).pf
    assert pf.device.type == device
    if method == "separable" or not pf.requires_grad:
        return pf
    return torch.cat(
        [pf[None], *(g.flatten() for g in torch.autograd.grad(pf, [*design.values()]))]
    )


def reported(device):
    held = on(device, [1.0, 1.1])
    problem = one_mode(lambda a, x: x[:, None] * held / a, LOAD, [2.0, 2.0], x=LOAD).replace(
        cost=lambda a: a @ held,
        targets=tr.Target(beta=2),
        view=lambda a: TRUSS.mesh(area=a * held),
    )
    best = tr.optimize(problem, device=device)
    with tempfile.TemporaryDirectory() as folder:
        assert "Not drawn" not in tr.report.write(best, folder, problem).read_text()
    return best.cost


def example(name, **sizes):
    problem = runpy.run_path(str(EXAMPLES / f"{name}.py"))["problem"](**sizes)
    return problem.replace(continuation={"sharpness": [2]})


def margins(problem, device):
    found = tr.inverse_form(problem, 1.0, device=device).margins
    return torch.cat([margin.flatten() for margin in found.values()])


def layout_gradient(device):
    x = on(device, [[0.3, 0.9, 0.5, 0.7] * 3] * 64).requires_grad_()
    prepared = tr.problems.get("topology-beam", columns=64, rows=12, pf=0.1).prepare
    return torch.autograd.grad(prepared(x, 2.0)["flexibility"][0, 1], x)[0]


def calls():
    for name in ("conditional", "form", "sorm", "line"):
        yield name, lambda d, n=name: with_gradient(beam(), n, d)
    for name, problem in WRITTEN.items():
        settings = {"samples": 512, "points": "counter"}
        yield name, lambda d, p=problem, kw=settings: with_gradient(p, "mc", d, **kw)
    for name, law in MARGINALS.items():
        yield f"{name} cdf", lambda d, m=law: m.cdf(on(d, [1.9, 2.1])) + m.icdf(on(d, [0.2, 0.7]))
    choices = {"p": tr.Design(3, choices=[3, 4, 5])}
    rows = {"a": tr.Design(1, choices={"area": [1.0, 1.5, 2.0]})}
    table = one_mode(lambda a, x: x / a.area, 1.0, x=LOAD).replace(
        design=rows, cost=lambda a: a.area, targets=tr.Target(beta=2)
    )
    yield from {
        "vector cdf": lambda d: tr.Normal(mean=[0, 1], std=[1, 2]).cdf(on(d, [0.5, 0.5])),
        "list of a device's marginal": lambda d: tr.Normal(mean=on(d, [0, 1]), std=1).cdf([1, 2]),
        "uniform": lambda d: tr.Uniform(low=[7, 8], high=on(d, 9.0)).mean,
        "section": lambda d: sections.rectangle([1, 2], on(d, [3, 4])).j,
        "lengths": lambda d: on(d, [1, 2]) * TRUSS.lengths + TRUSS.lengths @ on(d, [1, 2]),
        "msr": lambda d: tr.MSR(tr.Series(), {"a": 2.0, "b": on(d, 3.0)}, correlation=0.3).pf,
        "sweep": lambda d: tr.sweep(beam(), {"w": [2.5, 2.6]}, "form", device=d).pf,
        "sufficiency": lambda d: (
            tr.sufficiency(beam(), "order", beta=2, samples=4096, device=d).factor
        ),
        "report": reported,
        "outcome": lambda d: (
            tr.optimize(practice.rackwitz().replace(design=choices), device=d).cost
        ),
        "catalogue": lambda d: tr.optimize(table, device=d).cost,
        "life": lambda d: tr.analyze(practice.degrading(11), device=d).life.rate.pf,
        "sensitivities": lambda d: tr.sensitivities(beam(), device=d)["X"].to_mean,
        "sobol": lambda d: tr.sobol(beam(), samples=256, device=d).total,
        "factors": lambda d: tr.partial_factors(beam(), design=BEAM, device=d)["X"].factor,
        "layout's gradient": layout_gradient,
        "solid": lambda d: margins(example("cantilever_3d", n=4), d),
        "frequency": lambda d: margins(example("frequency", columns=12, rows=4), d),
        "random modulus": lambda d: margins(example("random_modulus", columns=9, rows=3), d),
        "inverter": lambda d: margins(example("inverter", n=8), d),
    }.items()


def studies():
    # Their points="random" are the device's own, as are the capacities that "separable" draws.
    for name in sorted(METHODS.keys() - {"mc", "separable"}):
        yield name, lambda d, n=name: with_gradient(beam(), n, d)
    yield "mc", lambda d: with_gradient(beam(), "mc", d, points="counter", samples=2**16)
    data = beam().replace(capacity=tr.Samples([3e4, 4e4, 3e7]))
    yield "separable", lambda d: with_gradient(data, "separable", d, points="sobol", samples=4096)
    for name in STRATEGIES:
        yield (
            f"optimize {name}",
            lambda d, n=name: tr.optimize(beam(), n, device=d, check=False).cost,
        )
    small = {"topology-beam": {"columns": 28, "rows": 10, "pf": 0.0372}}
    for name in tr.problems.DESCRIPTIONS:
        problem = tr.problems.get(name, **small.get(name, {}))
        yield name, lambda d, p=problem: tr.analyze(p, device=d, rel_error=0.05).pf
        if problem.cost is not None:
            yield (
                f"optimize {name}",
                lambda d, p=problem: tr.optimize(p, device=d, check=False).cost,
            )


def compare(case):
    there, here = (torch.as_tensor(case(d)).double().detach().cpu().numpy() for d in ("gpu", "cpu"))
    assert there == pytest.approx(here, rel=2e-4, abs=1e-6 * abs(here).max()), (there, here)


def waits():
    for name, problem in WRITTEN.items():
        yield f"{name} by mc", (problem, "mc", {"points": "counter"})
    for name in ("weibull capacity", "gumbel capacity", "truncated capacity", "ten-bar"):
        yield f"{name} by conditional", (WRITTEN[name], "conditional", {})
    yield "importance", (beam(), "importance", {"explore": False})
    separable = tr.Problem(random={"u": U}, response=lambda u: u, capacity=tr.Normal(mean=2, std=1))
    for points in ("counter", "sobol", "lhs"):
        yield points, (separable, "conditional", {"points": points})


def count_waits(case):
    problem, method, settings = case
    counts = []
    for samples in (32, 32, 64):
        pretend_gpu.WAITS.clear()
        with_gradient(problem.replace(chunk=16), method, "gpu", samples=samples, **settings)
        counts.append(pretend_gpu.WAITS.copy())
    grown = {line: more for line, more in (counts[2] - counts[1]).items() if more >= 2}
    assert not grown, grown


if __name__ == "__main__":
    for name, case in globals()[sys.argv[1]]():
        if sys.argv[2:] and not re.search(sys.argv[2], name):
            continue
        began = time.perf_counter()
        fault = None
        try:
            (count_waits if sys.argv[1] == "waits" else compare)(case)
        except Exception:
            fault = traceback.format_exc()
        print(json.dumps([name, fault, round(time.perf_counter() - began, 1)]), flush=True)
    os._exit(0)  # torch cannot take the device down again

"""`torchrel benchmark`: a device's results against the CPU's, and its throughput."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchrel as tr
from torchrel.display import Printable, Table
from torchrel.engine.study import usable_device
from torchrel.files.storage import Storable
from torchrel.progress import Progress
from torchrel.structures import Domain3D, simp

Case = Callable[[torch.device], Tensor]

_CPU = torch.device("cpu")
_SAMPLES = 2**14
_ROUNDING = 1e-7  # of the largest value: the tolerance of an iterative solve, or of a quadrature
_SEARCH = 1e-3  # for a result on which a search has stopped
_SECONDS = 1.5  # for which each throughput is measured
_LATEST_COMPILE = 50.0  # seconds from the start, after which compiling could pass two minutes


@dataclass(frozen=True, kw_only=True)
class Check:
    """`difference` is relative. It is NaN, with the `error`, if the device's run raised."""

    name: str
    difference: float
    agrees: bool
    error: str | None = None


@dataclass(frozen=True, kw_only=True)
class Throughput:
    name: str
    samples_per_second: float
    remark: str = ""


@dataclass(frozen=True, kw_only=True, repr=False)
class Benchmark(Printable, Storable):
    _format = "torchrel benchmark"

    device: str
    passed: bool
    checks: tuple[Check, ...]
    throughputs: tuple[Throughput, ...]

    def _blocks(self) -> list[str | Table]:
        checks = [
            [
                check.name,
                f"{check.difference:.0e}",
                "agrees" if check.agrees else check.error or "DIFFERS",
            ]
            for check in self.checks
        ]
        rates = [
            [row.name, f"{row.samples_per_second / 1e6:.2f}", row.remark]
            for row in self.throughputs
        ]
        verdict = "agrees with" if self.passed else "DOES NOT AGREE with"
        return [
            Table(("check", "difference", ""), checks),
            Table(("throughput", "million samples a second", ""), rates).without_empty_columns(),
            f"Device {self.device} {verdict} the CPU.",
        ]


def _with_gradient(problem: tr.Problem, method: str, seed: int, **settings: Any) -> Case:
    def case(device: torch.device) -> Tensor:
        design = {k: v.start.to(device).clone().requires_grad_() for k, v in problem.design.items()}
        pf = tr.analyze(problem, method, design=design, seed=seed, device=device, **settings).pf
        slopes = torch.autograd.grad(pf, list(design.values()))
        return torch.cat([pf.detach()[None], *(slope.flatten() for slope in slopes)])

    return case


def _marginals(device: torch.device) -> Tensor:
    u = torch.linspace(-7, 7, 57, dtype=torch.float64, device=device)
    families = (tr.Gamma, tr.Beta, tr.Weibull, tr.Gumbel)
    marginals = [family(mean=0.4, cov=0.2).to(device) for family in families]
    return torch.cat([marginal.to_normal(marginal.from_normal(u)) for marginal in marginals])


def _solid(device: torch.device) -> Tensor:
    wall = {(0, j, k): "xyz" for j in range(9) for k in range(9)}
    domain = Domain3D(16, 8, 8, supports=wall, solver="multigrid")
    x = torch.full(domain.shape, 0.5, dtype=torch.float64, device=device, requires_grad=True)
    state = domain.solve(modulus=simp(domain.density(x, 1.5)), loads={(16, 4, 0): (0, 0, -1)})
    return torch.autograd.grad(state.compliance, x)[0].flatten()


def _cases(seed: int) -> Iterator[tuple[str, Case, float]]:
    get = tr.problems.get
    beam = get("cantilever")
    counted = {"samples": _SAMPLES, "points": "counter"}
    yield (
        "crude sampling, with its gradient",
        _with_gradient(beam, "mc", seed, **counted),
        _ROUNDING,
    )
    for name in ("ten-bar", "tower", "frame"):
        case = _with_gradient(get(name), "conditional", seed, samples=_SAMPLES)
        yield f"conditional sampling of {name}", case, _ROUNDING
    yield "SORM of dependent inputs", _with_gradient(get("short-column"), "sorm", seed), _SEARCH
    yield "gamma, beta and other marginals", _marginals, _ROUNDING
    yield "multigrid, with its adjoint", _solid, _SEARCH

    def optimum(device: torch.device) -> Tensor:
        best = tr.optimize(beam, seed=seed, device=device, check=False)
        return torch.tensor([best.cost], dtype=torch.float64, device=_CPU)

    yield "an optimization", optimum, _SEARCH


def _checked(name: str, case: Case, tolerance: float, device: torch.device) -> Check:
    here = case(_CPU)
    try:
        there = case(device).to(_CPU)
    except (RuntimeError, TypeError, tr.TorchrelError) as error:
        text = str(error).strip().partition("\n")[0]
        return Check(name=name, difference=torch.nan, agrees=False, error=f"FAILS: {text}")
    difference = ((there - here).abs().max() / here.abs().max()).item()
    return Check(name=name, difference=difference, agrees=difference <= tolerance)


def _throughput(name: str, case_of: Callable[[int], Case], device: torch.device) -> Throughput:
    """With ever more samples, until a run is long enough to time."""
    samples = _SAMPLES
    while True:
        began = time.perf_counter()
        case_of(samples)(device).to(_CPU)  # the copy waits until the device has finished
        seconds = time.perf_counter() - began
        if seconds > _SECONDS / 2 and samples > _SAMPLES:
            return Throughput(name=name, samples_per_second=samples / seconds)
        samples *= 4 if seconds < _SECONDS / 8 else 2


def _compiled(seed: int, device: torch.device, samples: int) -> tuple[Check, Throughput]:
    """The first run compiles, and the second is timed."""
    problem = tr.problems.get("cantilever")
    settings: Any = {"samples": samples, "points": "counter", "seed": seed, "device": device}
    plain = tr.analyze(problem, "mc", **settings).pf.item()
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        found = tr.analyze(problem, "mc", compile=True, **settings)
        difference = abs(found.pf.item() / plain - 1)
        seconds.append(time.perf_counter() - began)
    remark = f"after {seconds[0] - seconds[1]:.0f} s of compiling"
    if not found.diagnostics["compiled"]:
        remark = found.notes[0] if found.notes else "not compiled: the run was too short"
    name = "the same, compiled"
    check = Check(
        name="compiled against plain", difference=difference, agrees=difference <= _SEARCH
    )
    return check, Throughput(name=name, samples_per_second=samples / seconds[1], remark=remark)


def benchmark(name: str | None, seed: int, compiles: bool, report: Progress) -> Benchmark:
    began = time.perf_counter()
    device = usable_device(name)
    checks = []
    for case in _cases(seed):
        checks.append(_checked(*case, device))
        report("checks", len(checks), None)
    rates = []
    if all(check.agrees for check in checks):
        truss = tr.problems.get("ten-bar")
        beam = tr.problems.get("cantilever")

        def conditional(samples: int) -> Case:
            return _with_gradient(truss, "conditional", seed, samples=samples, points="counter")

        def crude(samples: int) -> Case:
            settings: Any = {"samples": samples, "points": "counter", "seed": seed}
            return lambda on: tr.analyze(beam, "mc", device=on, **settings).pf

        rates.append(_throughput("ten-bar, with its gradient", conditional, device))
        rates.append(_throughput("cantilever, crude sampling", crude, device))
        if compiles and time.perf_counter() - began < _LATEST_COMPILE:
            report("compiling", 0, None)
            samples = 2 ** int(2 * _SECONDS * rates[-1].samples_per_second).bit_length()
            check, rate = _compiled(seed, device, samples)
            checks.append(check)
            rates.append(rate)
    passed = all(check.agrees for check in checks)
    return Benchmark(
        device=str(device), passed=passed, checks=tuple(checks), throughputs=tuple(rates)
    )

"""Measurements that need a process of their own: peak memory, and ranks."""

import contextlib
import json
import sys
import time
from pathlib import Path

import numpy as np
import torch
from known import BEAM, agrees, leaf, standard
from scipy.linalg import lapack

import torchrel as tr
from torchrel.papers import truss_tables


def join(rank=None, folder=None):
    if rank is not None:
        torch.distributed.init_process_group(
            "gloo", f"file://{folder}/store", rank=int(rank), world_size=2
        )


def samples(count, *ranks):
    join(*ranks)
    problem = tr.problems.get("cantilever")
    for size in (2**17, int(count)):  # the first is to warm up
        design, began = {name: leaf(value) for name, value in BEAM.items()}, time.perf_counter()
        found = tr.analyze(problem, "conditional", design=design, samples=size)
        found.pf.backward()
    return {
        "seconds": time.perf_counter() - began,
        "numbers": [found.pf.item(), *(v.grad.item() for v in design.values())],
    }


def fused(name):
    """Seconds for each sample: plain with the method's own points and with counter ones; fused."""
    problem = tr.problems.get(name).replace(targets=[])
    method, count = ("mc", 2**23) if name == "cantilever" else ("conditional", 2**20)

    def seconds(count, **settings):
        design = BEAM if name == "cantilever" else {"A": leaf(truss_tables.FACTORED)}
        began = time.perf_counter()
        found = tr.analyze(problem, method, design=design, samples=count, **settings)
        if found.pf.requires_grad:
            found.pf.backward()
        assert found.diagnostics["compiled"] == ("compile" in settings), found.notes
        return time.perf_counter() - began

    graph = {"points": "counter", "compile": True}
    times = {"plain": min(seconds(count) for _ in range(3)) / count}
    times["counter"] = min(seconds(count, points="counter") for _ in range(2)) / count
    times["compiling"] = seconds(count // 8, **graph) - seconds(count // 8, **graph)
    return times | {"fused": min(seconds(8 * count, **graph) for _ in range(2)) / (8 * count)}


def huge(count, *ranks):
    join(*ranks)
    problem = tr.problems.get("cantilever", tip_limit=2.145)
    began = time.perf_counter()
    found = tr.analyze(
        problem, "mc", design=BEAM, samples=int(count), points="counter", compile=True
    )
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "pf": found.pf.item(), "stderr": found.stderr.item()}


def wide():
    began = time.perf_counter()
    found = tr.analyze(standard(lambda u: 3.5 - u.sum(-1) / 100, 10_000))
    assert agrees(found, 2.326291e-4)
    return {"seconds": time.perf_counter() - began}


def topology():
    times = []
    problem = tr.problems.get("topology-beam", pf=0.0372, columns=360, rows=120, projection=False)
    with contextlib.suppress(tr.ConvergenceError):
        tr.optimize(
            problem,
            driver=tr.MMA(max_iterations=8),
            progress=lambda task, *_: task == "iterations" and times.append(time.perf_counter()),
        )
    domain = tr.structures.Domain(360, 120, supports={(0, 0): "xy", (360, 0): "y"})
    pattern, bare = domain._sparse.pattern, []
    for _ in range(3):  # LAPACK alone, on a matrix that is already assembled
        band, loads, began = (
            pattern.band(domain._matrices[1].value.expand(360 * 120, 8, 8)),
            np.ones((pattern.size, 3)),
            time.perf_counter(),
        )
        lapack.dpbtrs(lapack.dpbtrf(band, lower=1, overwrite_ab=1)[0], loads, lower=1)
        bare.append(time.perf_counter() - began)
    return {"iteration": float(np.median(np.diff(times))), "bare": float(np.median(bare))}


def cantilever(rows):
    """The function from densities to the compliance of top3D125's cantilever and its gradient."""
    wall = {(0, j, k): "xyz" for j in range(rows + 1) for k in range(rows + 1)}
    domain = tr.structures.Domain3D(2 * rows, rows, rows, supports=wall)
    loads = {(2 * rows, j, 0): (0, 0, -np.sin(np.pi * j / rows)) for j in range(rows + 1)}

    def iteration(densities):
        x = leaf(densities)
        modulus = tr.structures.simp(domain.density(x, 3**0.5))
        compliance = domain.solve(modulus=modulus, loads=loads).compliance
        return compliance.item(), torch.autograd.grad(compliance, x)[0].numpy()

    return iteration


def solid(rows):
    """One solve with its gradient, from no start, of a solid block with soft spheres in it."""
    rows = int(rows)
    before = peak_megabytes()
    iteration = cantilever(rows)
    waves = np.sin(np.indices((2 * rows, rows, rows)) * (12 / rows))
    densities = np.where(waves.sum(0) > 1.5, 0.01, 1.0)
    began = time.perf_counter()
    iteration(densities)
    return {"seconds": time.perf_counter() - began, "before": before}


def peak_megabytes():
    """Linux's high-water mark. `getrusage` would start from that of the parent."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


if __name__ == "__main__":
    sections = {f.__name__: f for f in (samples, fused, huge, wide, topology, solid)}
    found = sections[sys.argv[1]](*sys.argv[2:])
    print(json.dumps(found | {"memory": peak_megabytes()}))
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()  # or gloo's threads can abort the exit

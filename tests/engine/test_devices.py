import json
import os
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from known import beam, beam_probabilities, leaf

import torchrel as tr
from torchrel.analysis.api import METHODS
from torchrel.devices import recording
from torchrel.engine.accumulate import Accumulator
from torchrel.engine.ranks import Ranks
from torchrel.optimization.api import STRATEGIES
from torchrel.structures import Domain, Frame, sections

CUDA = pytest.param(
    "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
)


@pytest.fixture(params=["cpu", CUDA])
def device(request):
    """A tensor made without naming its device lands on `meta`, and fails when it is used."""
    with torch.device("meta"):
        yield request.param


@pytest.mark.parametrize("method", METHODS)
def test_every_analysis_stays_on_its_device(method, device):
    w = torch.tensor(2.6, dtype=torch.float64, device=device, requires_grad=True)
    found = tr.analyze(beam(), method, design={"w": w, "t": 3.6}, device=device)
    assert found.pf.device.type == device and found.pf.item() == pytest.approx(
        beam_probabilities(2.6, 3.6)[2], rel=0.1
    )
    if method != "separable":
        assert torch.autograd.grad(found.pf, w)[0].item() < 0


@pytest.mark.parametrize(
    ("method", "driver"),
    [*((name, None) for name in STRATEGIES), ("sora", "mma"), ("deterministic", "lbfgs")],
)
def test_every_optimizer_stays_on_its_device(method, driver, device):
    best = tr.optimize(beam(on="system"), method, device=device, driver=driver, check=False)
    assert best.design["w"].device.type == device
    # The published ECARD variants stop 0.4% above the optimum.
    assert best.cost == pytest.approx(10.042 if method == "deterministic" else 9.4286, rel=5e-3)


@pytest.mark.parametrize("name", ["ten-bar", "short-column", "side-impact", "six-bar"])
def test_structures_and_copulas_stay_on_their_device(name, device):
    assert tr.analyze(tr.problems.get(name), device=device, rel_error=0.1).pf.device.type == device


def test_the_other_calls_stay_on_their_device(device):
    assert tr.sweep(beam(), {"w": [2.5, 2.6]}, "form", device=device).pf.device.type == device
    assert tr.sweep(beam(), {"w": [2.5, 2.6]}, samples=1024, device=device).pf.device.type == device
    assert (
        tr.sufficiency(
            beam(), beta=4, extrapolate=True, samples=2**14, device=device
        ).factor.device.type
        == device
    )
    assert tr.gradcheck(beam(), device=device).passed
    one = torch.ones((), dtype=torch.float64, device=device)
    for solver in ("blocks", "cg"):
        domain = Domain(4, 2, supports={(0, 0): "xy", (0, 2): "xy"}, solver=solver)
        state = domain.solve(modulus=domain.density(one.expand(4, 2), 1.5), loads={(4, 0): (0, -1)})
        assert state.von_mises.device.type == device and state.compliance > 0
    frame = Frame([(0, 0), (1, 0)], [(0, 1)], {0: "all"})
    assert frame.solve(
        section=sections.rectangle(one, 1), modulus=1, distributed={0: (0, -1)}
    ).stress.item() == pytest.approx(3)


@pytest.mark.parametrize("group", ["calls", "waits"])
def test_on_a_pretend_gpu(group):
    script = Path(__file__).parents[1] / "on_pretend_gpu.py"
    done = subprocess.run([sys.executable, script, group], capture_output=True, text=True)
    cases = [json.loads(line) for line in done.stdout.splitlines()]
    assert done.returncode == 0 and len(cases) > 40, done.stderr
    assert {name: fault for name, fault, _ in cases if fault} == {}


@pytest.mark.parametrize(
    "marginal",
    [
        *(tr.Gamma(shape=shape, scale=2) for shape in (0.05, 0.3, 4, 1e4)),
        *(tr.Beta(a=a, b=b) for a, b in ((0.5, 0.5), (2, 5), (0.1, 50), (1e4, 3e4))),
    ],
)
def test_gamma_and_beta_in_tensor_operations_against_scipy(marginal):
    u = leaf([-6.0, -1.0, 0.0, 0.2, 3.0])
    x = marginal.from_normal(u)
    with recording():
        ours = marginal.from_normal(u)
        back = marginal.to_normal(x.detach())
    assert ours.tolist() == pytest.approx(x.tolist(), rel=1e-7, abs=0)
    assert back.tolist() == pytest.approx(u.tolist(), abs=1e-7)
    slopes = [torch.autograd.grad(values.sum(), u)[0].tolist() for values in (ours, x)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-6, abs=0)


def test_a_gpu_round_is_dealt_to_every_rank():
    shares = []
    for rank in (0, 1):
        ranks = SimpleNamespace(rank=rank, size=2)
        study = SimpleNamespace(device=torch.device("cuda"), ranks=ranks)
        dealt = list(Accumulator(study, None, 2**22, [])._dealt(0, 2**20 + 16))
        shares.append(sum(count for (_, count), is_mine in dealt if is_mine))
    assert shares == [2**19 + 16, 2**19]


def test_ranks_may_differ_by_rounding_and_say_what_a_collective_lacks(monkeypatch):
    ranks = Ranks(False)
    monkeypatch.setattr(ranks, "gather", lambda local: [local, (0, [1.2345678949999, 0.0])])
    ranks.require_same(0, [1.2345678950001, 1e-17])
    with pytest.raises(tr.InputError, match="different problems"):
        ranks.require_same(0, [1.2346, 0.0])

    def collective():
        raise RuntimeError("No backend type associated with device type cpu")

    monkeypatch.setattr(torch.distributed, "get_backend", lambda: "nccl")
    with pytest.raises(tr.TorchrelError, match="device type cpu; 'nccl' needs device='cuda'"):
        ranks._talk(collective)


def test_no_global_state_is_touched():
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            list(warnings.filters),
            np.geterr(),
        )

    def work():
        return [tr.analyze(beam(), method).pf.item() for method in METHODS], tr.optimize(
            beam()
        ).cost

    first, before = work(), state()
    assert work() == first and state() == before


def test_single_precision_is_for_the_model_alone():
    seen = set()
    problem = beam()

    def response(**inputs):
        seen.update(value.dtype for value in inputs.values())
        return problem.response(**inputs)

    single = tr.analyze(
        problem.replace(response=response),
        "conditional",
        design={"w": leaf(3.2), "t": 4.5},
        dtype=torch.float32,
        samples=4096,
    )
    double = tr.analyze(problem, "conditional", design={"w": 3.2, "t": 4.5}, samples=4096)
    assert seen == {torch.float32} and single.pf.dtype == torch.float64
    assert single.pf.item() == pytest.approx(double.pf.item(), rel=1e-4)
    truss = tr.problems.get("ten-bar")
    assert tr.analyze(
        truss, "conditional", samples=512, dtype=torch.float32
    ).pf.item() == pytest.approx(tr.analyze(truss, "conditional", samples=512).pf.item(), rel=1e-3)


def two_ranks(tmp_path, fate):
    script = Path(__file__).parents[1] / "rank_script.py"
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
    }
    ranks = [
        subprocess.Popen([sys.executable, script, str(rank), tmp_path / "store", fate], **options)
        for rank in (0, 1)
    ]
    return [(*rank.communicate(timeout=120), rank.returncode) for rank in ranks]


def test_two_ranks_share_the_work_and_give_one_ranks_answer(tmp_path):
    for output, errors, code in two_ranks(tmp_path, "live"):
        assert code == 0, errors
        results, rows, refusal = json.loads(output)
        for shared, alone in results.values():
            # An optimum is only as sharp as its driver's tolerance.
            assert shared == pytest.approx(alone, rel=1e-12 if len(shared) > 1 else 1e-6)
        assert rows < 0.53 * 2**18 and "different problems, designs or seeds" in refusal


def test_when_a_rank_dies_the_other_ends_with_an_error(tmp_path):
    (_, errors, code), _ = two_ranks(tmp_path, "die")
    assert code == 1 and "lost contact" in errors

import functools
import itertools
import math
import os
import resource
import runpy
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import plain_models
import pytest
import torch
from known import BEAM, U, agrees, beam, leaf
from scipy import stats

import torchrel as tr


def boxed(function=plain_models.beam, **options):
    return beam().replace(response=tr.BlackBox(function, **options))


def limit(function, **options):
    return tr.Problem(random={"x": U}, limit_state=tr.BlackBox(function, **options))


def stored_runs(path):
    with sqlite3.connect(path) as database:
        return database.execute("SELECT count(*) FROM runs").fetchone()[0]


def counting(calls):
    def beam(w, t, X, Y):
        calls.append((w, t, X, Y))
        return plain_models.beam(w, t, X, Y)

    return beam


def test_the_cantilever_as_a_black_box():
    calls = []
    best = tr.optimize(boxed(counting(calls)).replace(safety_factor=None), "ecard-corrected")
    assert best.cost == pytest.approx(9.438, rel=2e-3) and best.success
    # A point that recurs within one batch is counted each time, and run once.
    assert best.evaluations + best.check.evaluations == pytest.approx(len(calls), rel=0.02)
    assert len(calls) < 5000
    assert all(type(value) is float for value in calls[0])


def test_a_limit_state_and_a_cost_as_black_boxes():
    problem = tr.problems.get("short-column")
    best = tr.optimize(
        problem.replace(
            limit_state=tr.BlackBox(problem.limit_state), cost=tr.BlackBox(problem.cost)
        )
    )
    assert best.cost == pytest.approx(216.22, rel=5e-3) and best.success


@pytest.mark.parametrize("method", ["mc", "conditional", "separable"])
def test_a_method_that_needs_no_derivative_asks_for_none(method):
    calls = []
    found = tr.analyze(boxed(counting(calls)), method, design=BEAM, samples=64)
    assert len(calls) == found.evaluations == 65
    assert found.pf.item() == pytest.approx(
        tr.analyze(beam(), method, design=BEAM, samples=64).pf.item()
    )


def test_sampling_a_dear_model_keeps_to_its_budget():
    calls = []
    with pytest.raises(tr.ConvergenceError, match="budget ran out"):
        tr.analyze(boxed(counting(calls)), "importance", rel_error=0.001, max_evaluations=300)
    assert len(calls) <= 300
    both = tr.Problem(
        random={"x": U, "y": U},
        limit_state=tr.BlackBox(lambda x, y: {"a": 3 - x, "b": 3 - y}),
        system=tr.Parallel(),
    )
    assert agrees(tr.analyze(both, rel_error=0.1), stats.norm.sf(3) ** 2)


@pytest.mark.parametrize(
    "options", [{}, {"vectorized": True}, {"gradient": plain_models.beam_gradient}]
)
@pytest.mark.parametrize("method", [tr.Conditional(samples=256), tr.Sorm(probes=0)])
def test_derivatives_match_autograd(options, method):
    results = []
    for problem in (boxed(**options), beam()):
        w = leaf(2.6)
        pf = tr.analyze(problem, method, design={"w": w, "t": 3.6}).modes["tip"].pf
        results.append([pf.item(), torch.autograd.grad(pf, w)[0].item()])
    assert results[0] == pytest.approx(results[1], rel=3e-3)


@pytest.mark.parametrize(
    "options", [{}, {"vectorized": True}, {"vectorized": True, "journal": True}]
)
def test_vector_inputs_and_modes(options, tmp_path):
    options = options | ({"journal": tmp_path / "j"} if "journal" in options else {})
    problem = tr.problems.get("six-bar")
    outside = problem.replace(
        response=tr.BlackBox(
            lambda A, P: {"bar": np.multiply.outer(P, [0.707] * 2 + [0.5] * 4) / A}, **options
        )
    )
    assert tr.analyze(outside, "form").pf.item() == pytest.approx(
        tr.analyze(problem, "form").pf.item(), rel=1e-4
    )


def raises(x):
    return 1 / (x < 1.5) and 3 - x


@pytest.mark.parametrize(
    ("function", "options", "words"),
    [
        (raises, {}, "it raised ZeroDivisionError"),
        (lambda x: math.nan if x > 1.5 else 3 - x, {}, "it returned NaN"),
        (lambda x: None if x > 1.5 else 3 - x, {}, "it returned None"),
        (lambda x: sys.exit(1) if x > 1.5 else 3 - x, {}, "it raised SystemExit"),
        (lambda x: (time.sleep(1) if x > 1.5 else 0) or 3 - x, {"timeout": 0.1}, "time limit"),
        (lambda x: np.where(x > 1.5, np.nan, 3 - x), {"vectorized": True}, "NaN for"),
        (raises, {"executor": ThreadPoolExecutor(2)}, "it raised ZeroDivisionError"),
    ],
)
def test_a_failed_run_is_never_safe(function, options, words):
    with pytest.raises(tr.ModelError, match=rf"failed at x=[123]\.\d+: .*{words}"):
        tr.analyze(limit(function, **options), "mc", samples=128)
    found = tr.analyze(limit(function, on_failure="fail", **options), "mc", samples=128)
    assert found.failed_runs == round(128 * found.pf.item()) > 0 and "counted as failures" in str(
        found
    )


@pytest.mark.parametrize("vectorized", [False, True])
def test_retries_are_reported(vectorized):
    ticks = itertools.count()
    found = tr.analyze(
        limit(
            lambda x: x * math.nan if next(ticks) % 2 else 1 - x,
            retries=1,
            vectorized=vectorized,
            dear=True,
        ),
        "mc",
        samples=32,
    )
    assert found.retries == 32 and found.failed_runs == 0 and "retried" in str(found)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tr.BlackBox(3), "takes a function"),
        (lambda: tr.BlackBox(raises, executor=4), "get_executor"),
        (lambda: tr.BlackBox(raises, on_failure="skip"), "on_failure"),
        (
            lambda: tr.analyze(limit(raises, on_failure="fail").replace(system=tr.Not())),
            "could count as safe",
        ),
        (lambda: tr.analyze(limit(lambda x: math.nan, on_failure="fail")), "first run"),
        (lambda: tr.analyze(limit(lambda x: {"a" if x else "b": 1.0})), "same ones"),
        (lambda: tr.analyze(limit(lambda x: 1.0, vectorized=True)), "samples first"),
        (lambda: tr.analyze(limit(lambda x: x.nothing, vectorized=True)), "AttributeError"),
        (lambda: tr.analyze(limit(lambda x: 3 - x, gradient=lambda x: {"y": 1}), "form"), "by x"),
        (
            lambda: tr.optimize(beam().replace(cost=tr.BlackBox(lambda w: w, on_failure="fail"))),
            "no meaning",
        ),
        (lambda: tr.analyze(limit(raises), "mc", compile=True), "torch model"),
    ],
)
def test_misuse_is_named(call, words):
    with pytest.raises(tr.TorchrelError, match=words):
        call()


def test_a_process_pool_gives_the_serial_result():
    with ProcessPoolExecutor(2) as pool:
        parallel, serial = (tr.analyze(boxed(executor=e), "importance") for e in (pool, None))
        assert parallel.pf == serial.pf
        with pytest.raises(tr.ModelError, match="top level of a module"):
            tr.analyze(limit(lambda x: x, executor=pool))
        with pytest.raises(tr.ModelError, match="executor lost a run"):
            tr.analyze(limit(plain_models.crash, executor=pool, on_failure="fail"))
    with pytest.raises(tr.ModelError, match="no more runs"):
        tr.analyze(boxed(executor=pool))


def test_a_dask_cluster_gives_the_serial_result_also_when_a_worker_is_killed(monkeypatch, tmp_path):
    from distributed import Client, LocalCluster

    monkeypatch.setenv("PYTHONPATH", str(Path(plain_models.__file__).parent))
    serial = tr.analyze(boxed(), "conditional", samples=200)
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        problem, killed = (
            boxed(executor=client.get_executor()),
            [next(iter(client.run(os.getpid).values()))],
        )
        assert tr.analyze(problem, "conditional", samples=200).pf == serial.pf

        def kill_one(task, done, total):
            if task == "runs" and done > 20 and killed:
                os.kill(killed.pop(), signal.SIGKILL)

        assert (
            tr.analyze(problem, "conditional", samples=200, progress=kill_one).pf == serial.pf
            and not killed
        )

        started = tmp_path / "started"
        slow = functools.partial(plain_models.slow_but_one, started)
        box = tr.BlackBox(slow, executor=client.get_executor(), journal=tmp_path / "j")
        with pytest.raises(tr.ModelError, match="ZeroDivisionError"):
            tr.analyze(tr.Problem(random={"x": U}, limit_state=box), "mc", samples=64)
        assert stored_runs(tmp_path / "j") == len(started.read_text()) < 40
    with pytest.raises(tr.ModelError, match="no more runs"):
        tr.analyze(problem, "conditional", samples=200)


def test_the_journal_pays_for_nothing_twice(tmp_path):
    calls, path = [], tmp_path / "runs.sqlite"
    first = tr.analyze(boxed(counting(calls), journal=path), design=BEAM)
    count = len(calls)
    again = tr.analyze(boxed(counting(calls), journal=path), design=BEAM)
    # One run is repeated, to see that the model is the same.
    assert len(calls) - 1 == count == len(set(calls)) and again.to_json() == first.to_json()


def test_the_journal_notices_another_model(tmp_path):
    def scaled(k, **options):
        return limit(lambda x: k - x, journal=tmp_path / "j", **options)

    tr.analyze(scaled(2), "form")
    with pytest.raises(tr.StorageError, match="different model") as caught:
        tr.analyze(scaled(3), "form")
    assert tr.analyze(
        scaled(2.0, version=str(caught.value).split("'")[1]), "form"
    ).beta.item() == pytest.approx(2)


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_journal_notices_a_change_that_no_source_shows(tmp_path, vectorized):
    (data := tmp_path / "slope").write_text("1")
    options = {"journal": tmp_path / "j", "vectorized": vectorized}
    problem = limit(lambda x: 3 - float(data.read_text()) * x, **options)  # the same at x = 0
    assert tr.analyze(problem, "form").beta.item() == pytest.approx(3)
    data.write_text("2")
    with pytest.raises(tr.StorageError, match="a stored run now gives"):
        tr.analyze(problem, "form")
    assert tr.analyze(limit(lambda x: 3 - x, **options), "form").beta.item() == pytest.approx(3)


@pytest.mark.parametrize(
    ("function", "options", "words"),
    [
        (lambda x: 1 / 0, {}, "now fails"),
        (lambda x: {"g": 3 - x}, {}, "the outputs"),
        (lambda x, y: 3 - x, {}, "the inputs"),
        (lambda x: 3 - x, {"version": "2"}, "its version is not '2'"),
    ],
)
def test_other_ways_to_be_another_model(tmp_path, function, options, words):
    tr.analyze(limit(lambda x: 3 - x, journal=tmp_path / "j"), "form")
    box = tr.BlackBox(function, journal=tmp_path / "j", **options)
    other = tr.Problem(random={"x": U, "y": U}, limit_state=box)
    with pytest.raises(tr.StorageError, match=words):
        tr.analyze(other, "form")


def test_a_file_that_is_no_journal_is_left_alone(tmp_path):
    (text := tmp_path / "notes.txt").write_text("my notes " * 99)
    with sqlite3.connect(other := tmp_path / "other.db") as database:
        database.execute("CREATE TABLE t (x)")
    tr.analyze(boxed(journal=(newer := tmp_path / "newer")), "mc", samples=32)
    with sqlite3.connect(newer) as database:
        database.execute("PRAGMA user_version = 2")
    for path, words in (
        (text, "no journal"),
        (other, "no torchrel journal"),
        (newer, "upgrade"),
        (text / "below", "cannot make"),
    ):
        before = text.read_bytes(), other.read_bytes()
        with pytest.raises(tr.StorageError, match=words):
            tr.analyze(boxed(journal=path))
        assert (text.read_bytes(), other.read_bytes()) == before


def study(folder, **options):
    command = [
        sys.executable,
        "-m",
        "torchrel",
        "optimize",
        plain_models.__file__,
        "--set",
        f"folder={folder}",
        "--out",
        folder / "out",
        "--resume",
        "--json",
    ]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def test_a_study_survives_kills_ctrl_c_and_a_full_disk(tmp_path):
    whole, calls = tr.optimize(plain_models.problem(tmp_path / "whole")), tmp_path / "calls"
    total = len((tmp_path / "whole/calls").read_text().splitlines())
    full = study(
        tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))
    )
    assert "unharmed" in full.communicate()[1] and full.returncode == 2
    for share, stop in ((0.3, signal.SIGKILL), (0.5, signal.SIGINT), (0.8, signal.SIGKILL)):
        process = study(tmp_path, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        moment = max(share * total, len(calls.read_text().splitlines()) + 2)
        while process.poll() is None and len(calls.read_text().splitlines()) < moment:
            time.sleep(0.005)
        process.send_signal(stop)
        errors = process.communicate()[1]
        assert stop == signal.SIGKILL or (
            "--resume" in errors and not tr.load(tmp_path / "out/partial.json").converged
        )
    assert (
        study(tmp_path).communicate() and tr.load(tmp_path / "out/result.json").cost == whole.cost
    )
    assert (
        len(calls.read_text().splitlines()) <= total + 4 + 4
    )  # in flight, and the journal's checks


SOLVER = """import sys, time
x = float(open("in.txt").read())
if x > 2.2: time.sleep(60)
if x < -2: sys.exit(3)
print(1.5 - x)
"""


def program(tmp_path, **options):
    (script := tmp_path / "my solver; echo.py").write_text(SOLVER)
    arguments = {
        "templates": {"in.txt": "{{ x }}"},
        "read": lambda folder: float((folder / "torchrel.log").read_text()),
        "folder": tmp_path / "runs",
    }
    return tr.ExternalProgram([sys.executable, "-S", script], **arguments | options)


def test_an_outside_program(tmp_path):
    solver = program(tmp_path, timeout=3)
    found = tr.analyze(limit(solver, journal=tmp_path / "j"), "form", probes=0)
    assert found.beta.item() == pytest.approx(1.5) and list(
        (tmp_path / "runs").glob("run-*/in.txt")
    )
    for x, words in ((-3, "exit code 3"), (3, "time limit of 3 s")):
        with pytest.raises(
            tr.ModelError, match=rf"x={x}.0: .*{words} \(see the folder {tmp_path}/runs/run-"
        ):
            tr.analyze(limit(solver).replace(random={"x": x}))
    with pytest.raises(tr.ModelError, match=r"NaN \(see the folder"):
        tr.analyze(limit(program(tmp_path, read=lambda folder: math.nan)))
    for call, words in (
        (
            lambda: tr.ExternalProgram("ccx job", templates={}, read=str),
            "never goes through a shell",
        ),
        (lambda: tr.ExternalProgram(["no-such-solver"], templates={}, read=str), "not found"),
        (lambda: program(tmp_path, templates={"../in": "{{ x }}"}), "plain file name"),
        (lambda: program(tmp_path, templates={"in": "{{ x"}), "line 1"),
        (lambda: program(tmp_path, templates={"in": "x"}), "no input"),
        (lambda: program(tmp_path, templates={"in": tmp_path / "absent"}), "does not exist"),
        (lambda: program(tmp_path, read=1), "read must be"),
        (lambda: tr.BlackBox(solver, timeout=1), "of its own"),
    ):
        with pytest.raises(tr.InputError, match=words):
            call()


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX (Debian's calculix-ccx)")
def test_the_calculix_example_agrees_with_our_own_elements(tmp_path):
    problem = runpy.run_path(str(Path(__file__).parents[2] / "examples/calculix_truss.py"))[
        "problem"
    ]
    theirs, ours = (
        tr.analyze(problem(solver, tmp_path), "form", probes=0, curvature=False)
        for solver in ("calculix", "torchrel")
    )
    assert [p.beta for p in theirs.design_points] == pytest.approx(
        [p.beta for p in ours.design_points], rel=2e-3
    )


@pytest.mark.parametrize("text", ["{{ x }}", "{{ x / 1 }}", "{{ [x * 1] | join }}", "{{ x ~ '' }}"])
def test_numbers_are_written_to_fit_a_field(tmp_path, text):
    def written(x, **options):
        found = []
        options["read"] = lambda folder: found.append((folder / "in").read_text()) or 0
        tr.ExternalProgram(["true"], templates={"in": text}, folder=tmp_path, **options)(x=x)
        return found[0]

    for x in (5.025146044218679e-05, -1.2345678901234567e-123, -0.00012345678901234567, 0.1):
        assert float(written(x)[:20]) == pytest.approx(x, rel=1e-12, abs=0)
    assert written(1.0, number_format="%8.2e") == "1.00e+00"
    with pytest.raises(tr.InputError, match="number_format"):
        written(1.0, number_format="{:8.2e}")


SLEEPER = """import os, sys, time, torchrel as tr
from concurrent.futures import ThreadPoolExecutor
job = "import os, time; open('pid', 'w').write(str(os.getpid())); time.sleep({{ x }} != 0 and 600)"
solver = tr.ExternalProgram([sys.executable, "-S", "job"], templates={"job": job}, read=lambda _: 1)
with ThreadPoolExecutor(2) as pool:
    box = tr.BlackBox(solver, executor=pool, journal="j", retries=2, on_failure="fail")
    tr.analyze(tr.Problem(random={"x": tr.Normal(mean=0, std=1)}, limit_state=box), "mc")
"""


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_no_solver_outlives_its_study(tmp_path, stop):
    process = subprocess.Popen(
        [sys.executable, "-c", SLEEPER],
        cwd=tmp_path,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    pids = []
    while process.poll() is None and len(pids) < 3:
        time.sleep(0.05)
        pids = [text for file in tmp_path.glob("runs/*/pid") if (text := file.read_text())]
    process.send_signal(stop)
    assert process.wait(300) and len(pids) == 3
    for _ in range(1200):
        time.sleep(0.05 * any(map(is_running, pids)))
    assert not any(map(is_running, pids)) and stored_runs(tmp_path / "j") == 1


def test_ctrl_c_keeps_the_runs_that_it_must_wait_for(tmp_path):
    ended = []

    def interrupt(task, done, total):
        if task == "runs" and done >= 3 and "stop" not in ended:
            ended.append("stop")
            raise KeyboardInterrupt

    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
        problem = limit(
            lambda x: time.sleep(0.05) or ended.append(x) or x,
            executor=pool,
            journal=tmp_path / "j",
        )
        tr.analyze(problem, "mc", samples=256, progress=interrupt)
    assert stored_runs(tmp_path / "j") == len(ended) - 1 < 200

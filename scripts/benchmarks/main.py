"""The sections of scripts/benchmark. Short work is timed as the best of several runs."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import rivals
import torch
from by_numpy import frame_pf, tower_pf
from child import cantilever
from dear import ANALYSES, four_branches, normals
from known import BEAM, beam_probabilities, leaf, ten_bar_forces, ten_bar_probabilities
from scipy import optimize, stats
from suite import STRUCTURES
from torchrel.problems import get
from torchrel.problems.ten_bar import TRUSS

import torchrel as tr
from torchrel.files.tables import DataTable

AREAS = [7.9, 0.1, 8.1, 3.9, 0.1, 0.1, 5.7983, 5.5154, 3.677, 0.14142]
BEAM_PROBLEM = get("cantilever", tip_limit=2.145).replace(targets=[])
TRUSS_PROBLEM = get("ten-bar").replace(targets=[])


def timed(work, budget=1.5):
    """Seconds and the result."""
    times = []
    while not times or (sum(times) < budget and len(times) < 30):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


def row(what, ours, theirs=None, note=""):
    against = f"  peer {theirs:9.4f} s  {theirs / ours:7.1f} x" if theirs else ""
    print(f"{what:66} {ours:9.4f} s{against}  {note}", flush=True)


def sampling():
    count, model = 4_000_000, rivals.cantilever(**BEAM)
    theirs = timed(lambda: rivals.count_failures(model, count))[0]
    ours = timed(lambda: tr.analyze(BEAM_PROBLEM, "mc", design=BEAM, samples=count))[0]
    row(
        "4e6 crude samples, cantilever",
        ours,
        theirs,
        f"{count / ours / 1e6:.1f} against {count / theirs / 1e6:.1f} million a second",
    )
    for name, problem, design, count in (
        ("cantilever", BEAM_PROBLEM, BEAM, 2**21),
        ("ten-bar", TRUSS_PROBLEM, {"A": AREAS}, 2**19),
    ):
        value = timed(
            lambda p=problem, d=design, n=count: tr.analyze(p, "conditional", design=d, samples=n)
        )[0]
        both = timed(
            lambda p=problem, d=design, n=count: tr.analyze(
                p, "conditional", design={k: leaf(v) for k, v in d.items()}, samples=n
            ).pf.backward()
        )[0]
        row(f"Pf with its gradient, {name}", both, note=f"{both / value:.2f} x the value alone")
    A, P = torch.rand(10, 2**14, dtype=torch.float64) + 1, torch.rand(2, 2**14, dtype=torch.float64)
    general = timed(
        lambda: TRUSS.solve(area=A.T, modulus=1e4, loads={4: (0, -P[0]), 2: (0, -P[1])}).stress
    )[0]
    closed = timed(lambda: torch.stack(ten_bar_forces(A, *P)) / A)[0]
    row(
        "16,384 ten-bar solves with random areas",
        general,
        note=f"{general / closed:.2f} x the closed form",
    )


def accuracy():
    rare = {"w": 2.82, "t": 3.87}
    for name, problem, design, model, error, negligible in (
        ("cantilever to 1%", BEAM_PROBLEM, BEAM, rivals.cantilever(**BEAM), 0.01, ()),
        ("ten-bar to 1%", TRUSS_PROBLEM, {"A": AREAS}, rivals.ten_bar(AREAS), 0.01, (4, 8)),
        ("cantilever near 1e-7 to 5%", BEAM_PROBLEM, rare, rivals.cantilever(**rare), 0.05, ()),
    ):
        peers = {
            "FORM and importance": timed(
                lambda m=model, e=error, n=negligible: rivals.form_and_importance(m, e, n)
            )
        }
        peers["subset"] = timed(rivals.subset(model, error), 0.5)
        if design is not rare:
            peers["crude"] = timed(lambda m=model, e=error: rivals.crude(m, e), 0.5)
        print(
            f"{name}; OpenTURNS: "
            + ", ".join(f"{k} {t:.4f} s (Pf {pf:.3e})" for k, (t, pf) in peers.items())
        )
        methods = [tr.Auto(rel_error=error), tr.Importance(rel_error=error, explore=False)]
        for method in methods + [tr.Conditional(rel_error=error)] * (design is not rare):
            ours, found = timed(lambda p=problem, m=method, d=design: tr.analyze(p, m, design=d))
            crude = f"; {peers['crude'][0] / ours:.0f} x crude" if "crude" in peers else ""
            row(
                f"  {method.name}, against the best",
                ours,
                min(peers.values())[0],
                f"Pf {found.pf:.3e}{crude}",
            )


def form():
    tip = BEAM_PROBLEM.replace(
        response=lambda w, t, X, Y: 4e6 / (2.145 * w * t) * torch.hypot(Y / t**2, X / w**2),
        capacity=BEAM_PROBLEM.capacity["tip"],
    )
    widths = np.linspace(2.5, 2.8, 1000)

    def openturns(w):
        model = rivals.cantilever(w, BEAM["t"])
        return rivals.form(model, model.modes[1]).getHasoferReliabilityIndex()

    pystra = timed(lambda: rivals.pystra_tip(**BEAM))[0]
    loops = [
        timed(lambda f=f: [f(w) for w in widths[::5]], 0.1)[0] * 5
        for f in (openturns, lambda w: rivals.pystra_tip(w, BEAM["t"]))
    ]
    print(
        f"1,000 designs in a loop (from 200): OpenTURNS {loops[0]:.2f} s, Pystra {loops[1]:.2f} s"
    )
    for label, method in (("with", tr.Form()), ("without", tr.Form(probes=0, curvature=False))):
        row(
            f"one FORM against Pystra, {label} the search for more points",
            timed(lambda m=method: tr.analyze(tip, m, design=BEAM))[0],
            pystra,
        )
        row(
            f"1,000 designs against the faster loop, {label} it",
            timed(lambda m=method: tr.sweep(tip, {"w": widths}, m, design=BEAM))[0],
            min(loops),
        )
    for name, event, count in (("200 in series", tr.Series(), 200), ("3 of 100", tr.KofN(3), 100)):
        row(
            f"MSR with gradients, {name}",
            timed(
                lambda e=event, n=count: tr.MSR(e, leaf([5.0] * n), correlation=0.5).pf.backward()
            )[0],
        )


def optimization():
    tr.optimize(get("cantilever"))  # imports
    ours, best = timed(lambda: tr.optimize(get("ten-bar"), check=False))
    theirs, areas = timed(lambda: rivals.optimize_ten_bar(AREAS, TRUSS.lengths.numpy(), 2**16))
    sums = [ten_bar_probabilities(a)[0] for a in (best.design["A"], areas)]
    row(
        "ten-bar optimization",
        ours,
        theirs,
        (
            f"{best.cost:.1f} lb at {sums[0]:.5f} against "
            f"{0.1 * areas @ TRUSS.lengths.numpy():.1f} "
            f"at {sums[1]:.5f}"
        ),
    )
    for command in (["--help"], ["optimize", "ten-bar"]):
        row(
            "torchrel " + " ".join(command),
            timed(
                lambda c=command: subprocess.run(
                    [sys.executable, "-m", "torchrel", *c], check=True, capture_output=True
                )
            )[0],
        )


def child(*arguments, **environment):
    command = [
        sys.executable,
        os.path.join(os.path.dirname(__file__), "child.py"),
        *map(str, arguments),
    ]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    )


def answer(process):
    return json.loads(process.communicate()[0])


def scaling():
    for count in (10**7, 10**8):
        found = answer(child("samples", count))
        row(
            f"{count:.0e} conditional samples with gradients",
            found["seconds"],
            note=f"peak memory {found['memory']:.0f} MB",
        )
    one = answer(child("samples", 3 * 10**7, OMP_NUM_THREADS="1"))
    with tempfile.TemporaryDirectory() as folder:
        ranks = [
            child("samples", 3 * 10**7, rank, folder, OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo")
            for rank in (0, 1)
        ]
        two, _ = map(answer, ranks)
    gap = max(abs(a / b - 1) for a, b in zip(one["numbers"], two["numbers"], strict=True))
    row(
        "two one-thread ranks against one",
        two["seconds"],
        one["seconds"],
        f"results differ by {gap:.0e}",
    )


def structures():
    seconds, best = timed(lambda: tr.optimize(get("topology-beam", pf=0.0372)))
    row(
        "topology, series, 112 x 40, with its check",
        seconds,
        note=f"volume {best.cost:.1%}, met {best.check.met}",
    )
    found = answer(child("topology"))
    row(
        "topology, one iteration on 360 x 120",
        found["iteration"],
        note=(
            f"{found['iteration'] / found['bare']:.2f} x the bare {found['bare']:.2f} s; peak "
            f"memory {found['memory']:.0f} MB"
        ),
    )


def natural():
    for name, by_numpy in (("tower", tower_pf), ("frame", frame_pf)):
        command = [sys.executable, "-m", "torchrel", "optimize", name, "--json"]
        seconds, done = timed(lambda c=command: subprocess.run(c, check=True, capture_output=True))
        best = json.loads(done.stdout)
        beta = stats.norm.isf(by_numpy(*best["design"].values()))
        row(f"torchrel optimize {name}", seconds, note=f"{best['cost']:.1f}, β {beta:.3f} by NumPy")

        problem = get(name).replace(targets=[])
        for method in (tr.Auto(), tr.Conditional(samples=2**17), tr.MonteCarlo(samples=2**17)):

            def analysed(convert, p=problem, m=method, d=best["design"]):
                return tr.analyze(p, m, design={k: convert(v) for k, v in d.items()}).pf

            value = timed(lambda: analysed(list), 3)[0]
            both = timed(lambda: analysed(leaf).backward(), 3)[0]
            row(f"  {method.name}, with the gradient", both, note=f"{both / value:.2f} x the value")

    count, frame = 2**14, get("frame")
    inputs = {k: m.sample(count, seed=n) for n, (k, m) in enumerate(frame.random.items())}
    ours = timed(lambda: frame.response(h=frame.design["h"].start, **inputs))[0]
    loads = torch.ones(count, 27, 1, dtype=torch.float64)
    matrices = loads @ loads.mT + torch.eye(27)
    bare = timed(lambda: torch.cholesky_solve(loads, torch.linalg.cholesky(matrices)))[0]
    row("16,384 frames against bare Cholesky solves of order 27", ours, bare)


def wingbox():
    for options in ({}, {"zones": 20}, {"zones": 20, "shared": True}):
        seconds, best = timed(lambda o=options: tr.optimize(get("wingbox", **o)))
        row(
            f"wingbox {options}",
            seconds,
            note=(
                f"{best.baseline.cost:.1f} to {best.cost:.1f} lb, {best.assessments} "
                f"assessments, met {best.check.met}"
            ),
        )


def solids():
    """Both sides get the same designs in turn: those of the optimality criteria, from uniform."""
    ours = cantilever(24)
    theirs = rivals.pymoto_cantilever((48, 24, 24), 1e-6)
    x = np.full((48, 24, 24), 0.12)
    seconds = []
    for _ in range(12):
        (elapsed, (compliance, slope)), (other, (checked, _)) = (
            timed(lambda f=f, x=x: f(x), 0) for f in (ours, theirs)
        )
        seconds.append((elapsed, other))

        def stepped(price, x=x, slope=slope):
            return (x * np.sqrt(-slope.clip(max=0) / price)).clip(x - 0.2, x + 0.2).clip(0, 1)

        x = stepped(np.exp(optimize.brentq(lambda p: stepped(np.exp(p)).mean() - 0.12, -30, 30)))
    row(
        "an iteration on 48 x 24 x 24 against pyMOTO, the mean of 12",
        *np.mean(seconds, 0),
        f"the last compliance {compliance:.2f} against {checked:.2f}",
    )
    for rows in (32, 64):
        found = answer(child("solid", rows))
        note = f"peak memory {found['memory']:.0f} MB, of which {found['before']:.0f} for imports"
        row(f"one solve on {2 * rows} x {rows} x {rows}", found["seconds"], note=note)


def dear():
    problem, exact, _ = ANALYSES["four branches"]
    seeds = range(4)  # each takes the peer over a minute
    ours = [timed(lambda s=seed: tr.analyze(problem, seed=s), 0) for seed in seeds]
    ours = [(seconds, found.pf.item(), found.evaluations) for seconds, found in ours]
    theirs = [timed(lambda s=seed: rivals.active_learning(four_branches, s), 0) for seed in seeds]
    theirs = [(seconds, *found) for seconds, found in theirs]
    seconds, pf, runs = np.transpose([ours, theirs], (2, 0, 1))
    errors = np.sqrt(np.mean((pf / exact - 1) ** 2, 1))
    row(
        "active learning on four branches, the mean of four seeds",
        *seconds.mean(1),
        f"RMS error {errors[0]:.1%} against {errors[1]:.1%}; median runs {np.median(runs, 1)}",
    )

    def slow(x):
        time.sleep(1)
        return four_branches(x)

    def with_workers(count):
        with ThreadPoolExecutor(count) as pool:
            return tr.analyze(normals(2, slow, executor=pool)).evaluations

    (four, more), (one, fewer) = (timed(lambda c=count: with_workers(c), 0) for count in (4, 1))
    row("a one-second model, four workers against one", four, one, f"{more} and {fewer} runs")


def compile():
    """Each first call is in a process of its own, with an empty cache and then with that one."""
    model = rivals.cantilever(**BEAM)
    theirs = timed(lambda: rivals.count_failures(model, 4_000_000), 4)[0] / 4e6
    with tempfile.TemporaryDirectory() as cache:
        for name in ("cantilever", "ten-bar"):
            cold, cached = (
                answer(child("fused", name, TORCHINDUCTOR_CACHE_DIR=cache)) for _ in "12"
            )
            rates = ", ".join(f"{k} {1e-6 / cached[k]:.2f}" for k in ("plain", "counter", "fused"))
            gain = cached["plain"] / cached["fused"]
            print(
                f"{name}: million samples a second: {rates}; {gain:.1f} x plain; compiling "
                f"{cold['compiling']:.0f} s cold, {cached['compiling']:.0f} s cached"
            )
            if name == "cantilever":
                row("  1e6 fused crude samples", 1e6 * cached["fused"], 1e6 * theirs)


def large():
    exact = beam_probabilities(*BEAM.values(), 2.145)[2]
    one = answer(child("huge", 10**10))
    errors = (one["pf"] - exact) / one["stderr"]
    note = f"{errors:+.1f} standard errors off; peak memory {one['memory']:.0f} MB"
    row("1e10 fused crude samples", one["seconds"], note=note)
    with tempfile.TemporaryDirectory() as folder:
        threads = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
        two, _ = map(answer, [child("huge", 10**10, rank, folder, **threads) for rank in (0, 1)])
    counts = " and ".join(f"{round(run['pf'] * 1e10):,}" for run in (one, two))
    row("  on two ranks", two["seconds"], note=f"failures {counts}")
    wide = answer(child("wide"))
    row("a linear limit state of 10,000 inputs", wide["seconds"], note=f"{wide['memory']:.0f} MB")
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "table.csv")
        for header in ("a", "a,b,c"):
            values = np.random.default_rng(0).normal(100, 5, (10**6, header.count(",") + 1))
            np.savetxt(path, values, "%.8g", ",", header=header, comments="")
            ours = timed(lambda: DataTable(path, ["a"]).numbers("a"))[0]
            theirs = timed(lambda: np.loadtxt(path, delimiter=",", skiprows=1))[0]
            row(f"a million rows of {header} against numpy.loadtxt", ours, theirs)


def report():
    problem = STRUCTURES["roof_grid"]()
    best = tr.optimize(problem)
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(lambda: tr.report.write(best, folder, problem), 0)[0]
    row("the report of a truss of 288 members", seconds)


if __name__ == "__main__":
    sections = {
        f.__name__: f
        for f in (
            sampling,
            accuracy,
            form,
            optimization,
            scaling,
            structures,
            natural,
            wingbox,
            solids,
            dear,
            compile,
            large,
            report,
        )
    }
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"unknown section {unknown.pop()!r}; choose from: {', '.join(sections)}")
    print(
        f"{platform.machine()}, {os.cpu_count()} cores; torch {torch.__version__}, OpenTURNS "
        f"{rivals.ot.__version__}, Pystra {rivals.pystra.__version__}"
    )
    for name in sys.argv[1:] or sections:
        sections[name]()

import io
import json
import subprocess
import sys

import pytest
import torch
from scipy import stats

import torchrel as tr
from torchrel.cli import run
from torchrel.cli.session import Session, deliver
from torchrel.engine.ranks import Ranks

MINE = """import torchrel as tr
print("loading")
def problem(load=1.0):
    return tr.Problem(
        design={"a": tr.Design(2, bounds=(1, 9))}, random={"P": tr.Normal(mean=load, cov=0.1)},
        response=lambda P, a: P / a, capacity=tr.Normal(mean=1, std=%s),
        cost=lambda a: a, targets=[tr.Target(beta=3)])
"""


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(MINE % 0.1)

    def call(line):
        code = run(line.split())
        return code, *capsys.readouterr()

    return call


def test_help_and_list_need_no_torch():
    code = (
        "import sys; from torchrel.cli import run; run(['--help']); run(['list']); "
        "run(['--version']); assert 'torch' not in sys.modules"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout
    assert all(word in output for word in ("optimize", "reproduce", "ten-bar", tr.__version__))


def test_json_is_alone_on_standard_output(cli):
    code, output, errors = cli("optimize mine.py --set load=2 --json --seed 3")
    result = json.loads(output)
    assert (
        code == 0 and "loading" in errors and result["problem"] == "mine" and result["check"]["met"]
    )
    a = result["design"]["a"]
    assert (a - 2) / (0.2**2 + (0.1 * a) ** 2) ** 0.5 == pytest.approx(3, abs=0.01) and result[
        "cost"
    ] == a


def test_analyze_gradcheck_and_compare(cli):
    code, output, _ = cli(
        "analyze cantilever --method mc --samples 1e5 --design w=2.2 --option points=lhs --json"
    )
    assert code == 1 and json.loads(output)["modes"]["tip"]["pf"] > 0.01  # the target is missed
    assert cli("gradcheck cantilever --out check")[0] == 0
    code, output, _ = cli("compare short-column --method sora,ecard --method auto")
    assert (
        code == 0
        and "216.71" in output
        and "assessments" in output
        and "ecard: method 'ecard' needs" in output
    )


def test_out_never_overwrites_and_resume_repeats(cli, tmp_path):
    assert cli("optimize mine.py --out study")[0] == 0
    first = (tmp_path / "study/result.json").read_text()
    code, _, errors = cli("optimize mine.py --out study --set load=2")
    assert code == 2 and "--overwrite" in errors
    assert cli("optimize mine.py --out study --set load=2 --resume")[0] == 2
    assert cli("optimize mine.py --out study --resume")[0] == 0
    assert (
        json.loads((tmp_path / "study/result.json").read_text())["cost"]
        == json.loads(first)["cost"]
    )
    assert cli("analyze mine.py --design study --out again")[0] == 0
    assert cli("optimize mine.py --out study --set load=2 --overwrite --no-check")[0] == 0
    assert tr.load(tmp_path / "study/result.json").cost > 3


def test_an_unreachable_target_exits_1_with_the_result_so_far(cli, tmp_path):
    code, output, errors = cli("optimize mine.py --set load=8 --out study")
    assert code == 1 and "NOT CONVERGED" in output and "unreachable" in errors.splitlines()[-1]
    assert not tr.load(tmp_path / "study/partial.json").success


@pytest.mark.parametrize(
    ("line", "source", "words"),
    [
        ("optimize absent.py", "", "absent.py does not exist"),
        ("optimize ten-bars", "", "did you mean 'ten-bar'"),
        ("optimize ten-bar --metod auto", "", "--metod"),
        ("optimize ten-bar --method ekard", "", "did you mean 'ecard'"),
        ("optimize ten-bar --set sharederror=1", "", "did you mean 'shared_error'"),
        ("optimize ten-bar --set pf", "", "key=value"),
        ("optimize ten-bar --resume", "", "needs --out"),
        ("optimize ten-bar --out mine.py", "", "cannot write"),
        ("analyze cantilever --method form --samples 100", "", "no setting 'samples'"),
        ("analyze cantilever --device tpu", "", "unknown device"),
        ("analyze bad.py", MINE % -1, "bad.py, line 6: the std of Normal must be positive"),
        ("analyze bad.py", "x = (", "SyntaxError"),
        ("analyze bad.py", "x = 1", "does not define `problem`"),
        ("analyze bad.py", "problem = 1", "must be a tr.Problem"),
        ("analyze bad.py --set a=1", "problem = 1", "to be a function"),
        ("compare circle", "", "needs design="),
        ("reproduce kumer", "", "did you mean 'kumar'"),
        ("fit absent.csv", "", "does not exist"),
        ("fit bad.py --capacity 3", "", "need --column"),
        ("fit bad.py --column a --capacity open('x')", "", "--capacity takes"),
    ],
)
def test_bad_input_exits_2_with_one_line(cli, tmp_path, line, source, words):
    (tmp_path / "bad.py").write_text(source)
    code, _, errors = cli(line)
    assert code == 2 and words in errors and errors.count("\n") == 1


def test_fit_and_responses(cli, tmp_path):
    values = stats.norm.rvs(100, 5, 20_000, random_state=0)
    (tmp_path / "data.csv").write_text("Stress\n" + "\n".join(map(str, values)))
    code, output, _ = cli("fit data.csv --column stress --pf 1e-7 --out fitted --json")
    assert (
        code == 0
        and json.loads(output)["candidates"][0]["family"] == "normal"
        and (tmp_path / "fitted/fit.png").exists()
    )
    result = json.loads(
        cli(
            "fit data.csv --column stress --capacity Normal(mean=120,std=5) --pf 1e-5 "
            "--extrapolate --json"
        )[1]
    )
    assert (
        abs(result["analysis"]["pf"] - stats.norm.sf(20 / 50**0.5))
        < 4 * result["analysis"]["stderr"]
    )
    assert 0.85 < result["sufficiency"]["factor"] < 1


def test_reproduce_one_paper(cli):
    code, output, _ = cli("reproduce kumar")
    assert code == 0 and "Table 12" in output and "erratum [1]" in output and "0 disagree" in output


def test_a_row_that_disagrees_sets_the_exit_code(cli, monkeypatch):
    monkeypatch.setattr("torchrel.papers.ramu.recompute", lambda ledger: ledger.add("x", 1.0, 2.0))
    code, output, _ = cli("reproduce ramu --json")
    assert code == 1 and json.loads(output)["rows"][0]["status"] == "DISAGREES"


def test_a_closed_pipe_does_not_cost_the_files(tmp_path):
    class Closed:
        def write(self, text):
            raise BrokenPipeError

    problem = tr.problems.get("circle")
    result, session = tr.analyze(problem, "form"), Session("cpu", Ranks(False), False, Closed())
    with pytest.raises(BrokenPipeError):
        session.show(result, tmp_path / "kept.json")
    with pytest.raises(BrokenPipeError):
        deliver(session, result, tmp_path, problem)
    assert tr.load(tmp_path / "kept.json").pf == tr.load(tmp_path / "result.json").pf == result.pf
    assert (tmp_path / "report.html").exists()


def test_an_output_in_a_legacy_code_page(monkeypatch):
    streams = [io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True) for _ in range(2)]
    monkeypatch.setattr(sys, "stdout", streams[0])
    monkeypatch.setattr(sys, "stderr", streams[1])
    print(tr.analyze(tr.problems.get("circle").replace(name="β ≤ 3 ☃"), "mc", samples=64))
    assert run(["analyze", "≤"]) == 2
    output, errors = (stream.buffer.getvalue().decode("cp1252") for stream in streams)
    assert "beta <= 3 \\u2603" in output and "'<='" in errors


def test_a_file_that_cannot_be_removed_costs_no_result(tmp_path, capsys):
    (tmp_path / "design.csv").mkdir()
    assert run(["analyze", "circle", "--out", str(tmp_path), "--overwrite"]) == 2
    assert (
        "cannot remove" in capsys.readouterr().err and tr.load(tmp_path / "result.json").converged
    )


def test_spawned_workers_load_a_file_that_import_cannot_name(tmp_path):
    (file := tmp_path / "my-beam.v2.py").write_text(
        "import concurrent.futures as futures, multiprocessing, torchrel as tr\n"
        "def g(x): return 1 - x\n"
        "pool = futures.ProcessPoolExecutor(1, multiprocessing.get_context('spawn'))\n"
        "problem = tr.Problem(random={'x': tr.Normal(mean=0, std=1)}, "
        "limit_state=tr.BlackBox(g, executor=pool))\n"
    )
    command = [sys.executable, "-m", "torchrel", "analyze", file, "--method", "form", "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert json.loads(done.stdout)["beta"] == pytest.approx(1), done.stderr


def test_the_benchmark_checks_a_device(cli, monkeypatch):
    monkeypatch.setattr("torchrel.cli.benchmark._SECONDS", 0.05)
    code, output, _ = cli("benchmark --no-compile --json")
    found = json.loads(output)
    assert code == 0 and len(found["checks"]) == 8 and len(found["throughputs"]) == 2

    def cases(seed):
        values = iter([1.0, 1.1, 1.0])
        yield "wrong", lambda device: torch.tensor([next(values)]), 1e-7
        yield "raises", lambda device: torch.tensor([next(values, None)]), 1e-7

    monkeypatch.setattr("torchrel.cli.benchmark._cases", cases)
    code, output, _ = cli("benchmark")
    assert code == 1 and all(word in output for word in ("DIFFERS", "FAILS", "DOES NOT AGREE"))

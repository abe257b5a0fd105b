"""What later releases must keep: the public names, and the files that users have stored."""

import ast
import inspect
import json
import re
import shutil
from pathlib import Path

import pytest
import torch
from halfway import CASES, DEFAULT_PATHS, UNBROKEN

import torchrel as tr

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests/stored"
LAYERS = [
    *(
        "files",
        "probability",
        "model",
        "outside",
        "engine",
        "surrogates",
        "analysis",
        "optimization",
    ),
    *("structures", "report", "papers", "cli"),
]


def interface():
    """Every public name, with the names of its arguments."""
    found = {}
    for module in (tr, tr.structures, tr.structures.sections, tr.report, tr.problems, tr.extend):
        for name in module.__all__:
            value = getattr(module, name)
            takes = callable(value) and not (
                isinstance(value, type) and issubclass(value, BaseException)
            )
            found[f"{module.__name__}.{name}"] = (
                " ".join(inspect.signature(value).parameters) if takes else ""
            )
    return found


def test_the_exports_are_pinned_and_documented():
    assert interface() == json.loads((STORED / "interface.json").read_text())
    manual = "".join(
        (ROOT / "docs" / page).read_text(encoding="utf-8")
        for page in ("reference.md", "structures.md", "extending.md")
    )
    assert [name for name in interface() if f"`{name.rpartition('.')[2]}`" not in manual] == []
    assert (Path(tr.__file__).parent / "py.typed").exists()


def without_additions(loaded, stored):
    if not isinstance(stored, dict):
        return loaded
    return {key: without_additions(loaded[key], value) for key, value in stored.items()}


def test_stored_results_open_whole():
    for name in ("analysis-1.json", "optimum-1.json"):
        stored, loaded = (
            json.loads((STORED / name).read_text()),
            json.loads(tr.load(STORED / name).to_json()),
        )
        assert without_additions(loaded, stored) == stored
    assert tr.load(STORED / "optimum-1.json").cost == pytest.approx(9.4379, rel=1e-4)
    fit = type(tr.fit([1, 2, 4])).load(STORED / "fit-1.json")
    assert fit.best.mean.item() == pytest.approx(fit.values.mean().item(), rel=0.01)


def test_a_stored_checkpoint_resumes(tmp_path):
    path = shutil.copy(STORED / "checkpoint-1.json", tmp_path)
    best = tr.optimize(tr.problems.get("cantilever"), checkpoint=path, resume=True, check=False)
    assert best.cost == pytest.approx(9.4379, rel=1e-4) and best.history[0].cost == pytest.approx(
        10.04227
    )
    assert (
        best.evaluations
        > json.loads((STORED / "checkpoint-1.json").read_text())["state"]["counts"]["evaluations"]
        > 0
    )


@pytest.mark.parametrize("case", CASES)
def test_a_half_finished_checkpoint_of_version_1_goes_on_to_its_optimum(case, tmp_path):
    problem, method, settings = CASES[case]
    path = shutil.copy(STORED / "checkpoints-1" / f"{case}.json", tmp_path)
    stored = json.loads(Path(path).read_text())["state"]
    options = {"checkpoint": path, "resume": True, "check": False, **settings}
    best = tr.optimize(problem(), method, **options)
    # That estimator samples to 1% in Pf, which is 0.03% in cost, and now draws other samples.
    # Method "esd" fits its model to gradients, whose estimator has been corrected.
    is_changed = case in ("estimator", "esd")
    assert best.cost == pytest.approx(UNBROKEN[case], rel=3e-4 if is_changed else 2e-5)
    costs = [step["value"]["cost"] for step in stored["history"]]
    assert [step.cost for step in best.history[: len(costs)]] == costs
    assert best.evaluations > stored["counts"]["evaluations"]
    assert json.loads(Path(path).read_text())["version"] == 3
    assert tr.optimize(problem(), method, **options).cost == best.cost


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("case", DEFAULT_PATHS)
def test_a_half_finished_checkpoint_of_the_default_goes_on_to_its_optimum(case, version, tmp_path):
    problem, cost = DEFAULT_PATHS[case]
    path = shutil.copy(STORED / f"checkpoints-{version}" / f"{case}.json", tmp_path)
    best = tr.optimize(problem(), checkpoint=path, resume=True, check=False)
    assert best.cost == pytest.approx(cost, rel=0.005)
    assert (best.method == "active") == (case == "auto-dear")


def test_a_stored_surrogate_predicts():
    surrogate = tr.Surrogate.load(STORED / "surrogate-1.json")
    assert surrogate(x=[1.0, 2.0])["g"].item() == pytest.approx(3 - 1 - 0.2 * 2**2, abs=0.01)


@pytest.mark.parametrize(
    ("case", "changed", "settings", "words"),
    [
        ("estimator", {}, {"estimator": tr.Importance(rel_error=0.02)}, "method"),
        ("mma", {}, {"driver": "mma"}, "method"),
        ("lbfgs", {}, {"driver": "adam"}, "method"),
        ("ria", {}, {"approximation": "sum"}, "method"),
        ("ria", {"system": tr.Parallel()}, {}, "target"),
        ("ria", {}, {"dtype": torch.float32}, "precision"),
    ],
)
def test_version_1_still_tells_another_study(case, changed, settings, words, tmp_path):
    problem, method, _ = CASES[case]
    path = shutil.copy(STORED / "checkpoints-1" / f"{case}.json", tmp_path)
    with pytest.raises(tr.StorageError, match=f"its {words} differs"):
        tr.optimize(problem().replace(**changed), method, checkpoint=path, resume=True, **settings)


@pytest.mark.parametrize(("version", "runs"), [(None, 1), ("408b6e6323fde74b", 0)])
def test_a_stored_journal_answers_for_its_model(tmp_path, version, runs):
    calls, path = [], shutil.copy(STORED / "journal-1.sqlite", tmp_path)
    box = tr.BlackBox(lambda x: calls.append(x) or 2 * x, journal=path, version=version)
    problem = tr.Problem(random={"x": 1.5}, response=box, capacity=tr.Normal(mean=3, std=1))
    assert tr.analyze(problem, "conditional").pf.item() == 0.5 and len(calls) == runs


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    allowed = ["files", layer] if layer == "structures" else LAYERS[: LAYERS.index(layer) + 1]
    for path in (ROOT / "torchrel" / layer).rglob("*.py"):
        modules = [
            n.module
            for n in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(n, ast.ImportFrom)
        ]
        used = {match[1] for module in modules if (match := re.match(r"torchrel\.(\w+)", module))}
        assert used & set(LAYERS) <= set(allowed), path


def test_no_folder_outgrows_its_idea():
    folders = {path.parent for path in (ROOT / "torchrel").rglob("*.py")}
    assert [folder for folder in folders if len(list(folder.glob("[!_]*.py"))) > 16] == []

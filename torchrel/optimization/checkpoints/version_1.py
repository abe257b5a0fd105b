"""Reading a checkpoint of version 1.

That version described settings and events by their `repr`, tagged three records with their classes'
names, and kept its state in one flat dict. The tables here are that format's, and never change.
"""

import ast
import re
from typing import Any

from torchrel.analysis.goals import Goals
from torchrel.errors import InputError
from torchrel.model import events
from torchrel.optimization.checkpoints.identity import gate_data

_NAMES = {
    "Auto": "auto",
    "MonteCarlo": "mc",
    "Conditional": "conditional",
    "Importance": "importance",
    "Subset": "subset",
    "SLSQP": "slsqp",
    "MMA": "mma",
    "TorchDriver": "torch",
}
_DEFAULTS: dict[str, Any] = {
    "estimator": "auto",
    "approximation": "msr",
    "extrapolate": False,
    "exempt": [],
    "points": "sobol",
    "compile": False,
    "max_iterations": 500,
    "move": 0.2,
    "stage_iterations": 30,
    "optimizer": "adam",
    "lr": 0.03,
}
_OWN_DEFAULTS: dict[str, dict[str, Any]] = {
    "mc": {"points": "random"},
    "subset": {"samples": 1000},
    "torch": {"max_iterations": 20_000},
}
_EVENTS: dict[str, Any] = {
    "Series": events.Series,
    "CutSets": events.Series,  # whose repr listed its Parallel parts
    "Parallel": events.Parallel,
    "LinkSets": events.Parallel,
    "KofN": events.KofN,
    "Not": events.Not,
}
_CHOICES = {
    "Chose 'sampling' because not every mode": "sampling-after-sora",
    "Chose 'sampling'": "sampling",
    "Chose 'ecard-corrected'": "ecard-corrected",
    "Chose 'sora-corrected'": "sora-corrected",
    "Chose 'ria'": "calibrated-ria",
}
_KEPT = ("z", "cost", "history", "notes", "assessments", "baseline")


def identity_from_1(study: dict[str, Any], goals: Goals) -> dict[str, Any]:
    settings = dict(study["method"])
    name = settings.pop("method")
    precision = 32 if settings.pop("dtype") == "torch.float32" else 64
    for key in settings.keys() & {"driver", "estimator", "exempt"}:
        if settings[key] is not None:
            settings[key] = _setting(settings[key])
    *limits, system = study["target"]
    targets = []
    for label, pf in limits:
        if label == "system":
            targets.append([_gate(system, goals), pf])
        elif label == "sum" or label in goals.modes.labels:
            targets.append([label, pf])
        else:
            targets.append([_gate(label, goals), pf])
    return study | {
        "method": {"name": name, **_without_defaults(name, settings)},
        "precision": precision,
        "target": targets,
        "system": _gate(system, goals),
    }


def _without_defaults(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    defaults = _DEFAULTS | _OWN_DEFAULTS.get(name, {})
    return {key: value for key, value in settings.items() if value != defaults.get(key)}


def _setting(text: str) -> Any:
    """From such as "TorchDriver(optimizer=<class 'torch.optim.adam.Adam'>, lr=0.03)"."""
    text = re.sub(r"<class '[\w.]*?(\w+)'>", lambda found: repr(found[1].lower()), text)
    try:
        node = ast.parse(text, mode="eval").body
        if not isinstance(node, ast.Call):
            return list(ast.literal_eval(node))
        name = _NAMES[ast.unparse(node.func)]
        given = {str(word.arg): ast.literal_eval(word.value) for word in node.keywords}
    except (SyntaxError, ValueError, KeyError):
        return text  # such as a function's address, which never matched again
    changed = _without_defaults(name, given)
    return {"name": name, **changed} if changed else name


def _gate(text: str, goals: Goals) -> str:
    def event(node: ast.expr) -> Any:
        if isinstance(node, ast.Call):
            return _EVENTS[ast.unparse(node.func)](*map(event, node.args))
        return ast.literal_eval(node)

    try:
        gate = events.resolve(event(ast.parse(text, mode="eval").body), goals.modes)
    except (SyntaxError, ValueError, KeyError, AttributeError, InputError):
        return text  # an event over other modes, so another study's
    return gate_data(gate)


def state_from_1(old: dict[str, Any]) -> dict[str, Any]:
    """From its unpacked form. What is not named here was the state of a loop."""
    old = dict(old)
    state = {key: old.pop(key) for key in _KEPT if key in old}
    state |= old.pop("counts", {})
    state["baseline_pf"] = old.pop("baseline pf", None)
    state["plan"], state["plan_error"] = old.pop("plan", (None, None))
    if "safest" in old:
        state["safest_ratio"], state["safest"] = old.pop("safest")
    first_note = next(iter(state["notes"]), "")
    state["chosen"] = next((v for k, v in _CHOICES.items() if first_note.startswith(k)), None)
    if "after sora" in old:
        old["after sora"] = {"z": old["after sora"]}
    if "driver" in old:
        old["driver"] = _driver_from_1(old["driver"])
    return state | {"records": old}


def _driver_from_1(old: dict[str, Any]) -> dict[str, Any]:
    records: dict[str, Any] = {name: old[name] for name in ("mma", "lagrangian") if name in old}
    if "tape" in old:
        records["slsqp"] = {"tape": old["tape"], "scales": old["scales"]}
    return old | {"records": records}

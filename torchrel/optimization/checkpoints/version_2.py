"""Reading a checkpoint of version 2, in which each default had a loop and a record of its own.

The names here are that format's, and never change.
"""

from typing import Any

_PHASES = {"first order": "approaching", "first runs": "approaching", "refining": "correcting"}
_MANY_VARIABLES = 300


def state_from_2(state: dict[str, Any], stages: int) -> dict[str, Any]:
    """From its unpacked form, for a problem with so many stages of continuation."""
    state = dict(state)
    records = state["records"] = dict(state["records"])
    if "yearly" in records and not records.pop("yearly")["is_settled"] and "search" in records:
        # Its rounds are now cycles of the loop, which goes on from where they stood.
        records["search"] = {"stage": min(records["search"]["stage"], stages - 1), "z": state["z"]}
    elif rounds := sorted(name for name in records if name.startswith("search ")):
        records["search"] = records[rounds[-1]]
    if walks := sorted(name for name in records if name.startswith("choices")):
        walk = records[walks[-1]]
        z = walk["z"] if walk["best"] is None else walk["best"]
        records["choosing"] = {"z": z, "phase": "choosing"}
    if state.get("chosen") == "outcome":
        is_layout = len(state["z"]) > _MANY_VARIABLES or "planes" in records
        state["chosen"] = "single-loop-corrected" if is_layout else "sora-corrected"
        records["loop"] = {"z": records.pop("successive", state)["z"]}
        records.pop("driver", None)
    if "correction" in records:
        records["loop"] = _from_layout(records.pop("correction"), "driver" in records)
    if "active" in records:
        search = records.pop("active")
        stage = search["stage"]
        records["learning"] = {
            "has_begun": stage != "first runs",
            "has_given_up": stage == "sampling",
        }
        if stage != "first runs":
            phase = "correcting" if stage == "sampling" else _PHASES.get(stage, stage)
            records["loop"] = {"z": search["z"], "phase": phase}
            records["start"] = {"stage": stages, "z": search["z"]}
    if "sora-corrected" in records:
        records |= _from_planes(records.pop("sora-corrected"), records.pop("successive", None))
    return state


def _from_layout(old: dict[str, Any], is_in_step: bool) -> dict[str, Any]:
    return {
        "z": old["z"],
        "phase": "landing" if old["round"] else "approaching",
        "error": float(not old["is_near"]) if is_in_step else None,
        "corrections": {"kind": int(old["has_cloud"]), "shifts": old["shift"]},
    }


def _from_planes(old: dict[str, Any], sampling: dict[str, Any] | None) -> dict[str, Any]:
    if old["stage"] == "sampling":
        z = (sampling or old)["z"]
        return {"loop": {"z": z, "phase": "correcting", "corrections": {"kind": 1}}}
    kept = ("z", "last_step", "steepness", "reach", "moved", "total", "was_infeasible")
    return {
        "loop": {name: old[name] for name in kept if name in old}
        | {
            "phase": _PHASES.get(old["stage"], old["stage"]),
            "in_phase": old["in_stage"],
            "expected": old["expected"] if len(old["expected"]) else None,
            "corrections": {"shifts": old["shifts"]},
        },
        "tangent planes": {name: old[name] for name in ("tilt", "planes", "offsets")}
        | {"searches": old["total"]},
        "descent": {name: old[name] for name in ("curvature", "cuts", "multipliers", "weights")},
    }

"""Models in plain Python, in a module that worker processes can import."""

import os
import time
from pathlib import Path

import torchrel as tr


def beam(w, t, X, Y):
    return {
        "stress": 600 * Y / (w * t**2) + 600 * X / (w**2 * t),
        "tip": 4e6 / (2.2535 * w * t) * ((Y / t**2) ** 2 + (X / w**2) ** 2) ** 0.5,
    }


def beam_gradient(**inputs):
    """By the complex step."""
    moved = {name: beam(**inputs | {name: value + 1e-30j}) for name, value in inputs.items()}
    return {
        mode: {name: moved[name][mode].imag * 1e30 for name in inputs} for mode in ("stress", "tip")
    }


def crash(x):
    os._exit(1)


def slow_but_one(log, x):
    """Fails at once on a few inputs, while other runs are under way."""
    with open(log, "a") as file:
        file.write(".")
    time.sleep(0.3 * (x < 0.3))
    return 1 / (x < 0.3)


def problem(folder):
    """The cantilever with a journal, writing a line for each true run."""
    (folder := Path(folder)).mkdir(exist_ok=True)

    def logged(w, t, X, Y):
        with (folder / "calls").open("a") as calls:
            calls.write(".\n")
        return beam(w, t, X, Y)

    return tr.problems.get("cantilever").replace(
        response=tr.BlackBox(logged, journal=folder / "journal")
    )

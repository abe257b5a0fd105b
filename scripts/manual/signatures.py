"""Prints docs/signatures.md: every public signature, with the first paragraph of its docstring."""

import dataclasses
import inspect
import textwrap

import torchrel as tr

MODULES = (tr, tr.structures, tr.structures.sections, tr.report, tr.problems, tr.extend)
OPENING = """# Signatures

Every public function, class and method. [Reference](reference.md) groups them by purpose, and
`help(name)` explains each argument. `python scripts/manual/signatures.py` prints this page."""
# `extending.md` says which members of these are public.
HOOKED = (tr.extend.Estimator, tr.extend.Strategy, tr.extend.Driver, tr.extend.Findings)
HOOKS = {"log_tails", "log_density", "inverse_tails", "moments", "deformations", "directions"}
INTERNAL = {"tails", "made_safe", "scored", "from_uniform", "geometry", "corners", "to_json"}
INTERNAL |= {"scores", "nearby", "label"}


def shown(name, function):
    """With no annotations, and with `...` for a default that has no short form."""
    parts = []
    for arg in inspect.signature(function).parameters.values():
        if arg.name == "self" or arg.name.startswith("_"):
            continue
        if arg.kind is arg.KEYWORD_ONLY and not any(part.startswith("*") for part in parts):
            parts.append("*")
        stars = {arg.VAR_POSITIONAL: "*", arg.VAR_KEYWORD: "**"}.get(arg.kind, "")
        default = "" if arg.default is arg.empty else f"={arg.default!r}"
        parts.append(stars + arg.name + ("=..." if "<" in default else default))
    return "\n".join(textwrap.wrap(f"`{name}({', '.join(parts)})`", 98, break_long_words=False))


def entry(name, value, indent=""):
    text = inspect.getdoc(value) or ""
    is_generated = text.startswith(f"{getattr(value, '__name__', '')}(")
    summary = "" if is_generated else " ".join(text.partition("\n\n")[0].split())
    is_result = dataclasses.is_dataclass(value) and hasattr(value, "save")
    is_error = isinstance(value, type) and issubclass(value, BaseException)
    heading = f"`{name}`" if is_result or is_error else shown(name, value)
    lines = [*(heading + "  " * bool(summary)).split("\n"), *textwrap.wrap(summary, 96)]
    return f"{indent}- " + f"\n{indent}  ".join(lines)


def methods(kind, seen):
    """Each is listed once, under the first class that has it."""
    if not isinstance(kind, type) or issubclass(kind, (*HOOKED, BaseException)):
        return
    for name, method in inspect.getmembers(kind, inspect.isroutine):
        is_ours = str(getattr(method, "__module__", "")).startswith("torchrel")
        is_shared = issubclass(kind, tr.Marginal) and kind is not tr.Marginal
        key = inspect.unwrap(getattr(method, "__func__", method))
        is_public = not name.startswith("_") and name not in HOOKS | INTERNAL
        if is_ours and is_public and not is_shared and key not in seen:
            seen.add(key)
            yield entry(f".{name}", method, "  ")


def page():
    parts = [OPENING]
    seen = set()
    for module in MODULES:
        entries = []
        for name in sorted(module.__all__, key=str.lower):
            if callable(value := getattr(module, name)):
                entries += [entry(name, value), *methods(value, seen)]
        parts += [f"## `{module.__name__}`", "\n".join(entries)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(page(), end="")

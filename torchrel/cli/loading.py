"""From the words on a command line to problems, designs and settings."""

import ast
import importlib.util
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torchrel as tr
from torchrel.checks import strict, suggest
from torchrel.errors import InputError, TorchrelError

_WORDS = {"true": True, "false": False, "none": None}


def pairs(items: Sequence[str] | None, flag: str) -> dict[str, Any]:
    """key=value, where a value is a Python literal or else a word."""
    found = {}
    for item in items or ():
        key, equals, text = (part.strip() for part in item.partition("="))
        if not key or not equals:
            raise InputError(f"{flag} takes key=value, not {item!r}")
        try:
            found[key.replace("-", "_")] = ast.literal_eval(text)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            found[key.replace("-", "_")] = _WORDS.get(text.lower(), text)
    return found


def design_from(items: Sequence[str] | None) -> dict[str, Any]:
    """name=value pairs, and the designs of saved results."""
    design: dict[str, Any] = {}
    for item in items or ():
        path = Path(item) / "result.json" if Path(item).is_dir() else Path(item)
        design |= (
            pairs([item], "--design") if "=" in item and not path.exists() else tr.load(path).design
        )
    return design


def load_problem(name: str, settings: Sequence[str] | None) -> tr.Problem:
    options = pairs(settings, "--set")
    if name in tr.problems.DESCRIPTIONS:
        return _built(name, tr.problems._function(name), options)
    path = Path(name)
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"the file {name} does not exist; check the path")
        raise InputError(
            f"{name!r} is no built-in problem and no file; "
            f"{suggest(name, tr.problems.DESCRIPTIONS)}"
        )
    module = _imported(path)
    if not hasattr(module, "problem"):
        raise InputError(
            f"{name} does not define `problem`, a tr.Problem or a function that returns one"
        )
    if callable(module.problem):
        return _built(name, module.problem, options)
    if options:
        raise InputError(f"--set needs `problem` in {name} to be a function with those keywords")
    return _named(name, module.problem)


def _imported(path: Path) -> Any:
    """As a module that worker processes can find again, beside the modules that it imports."""
    sys.path.append(str(path.absolute().parent))
    importlib.invalidate_caches()
    is_free = path.stem.isidentifier() and path.stem not in sys.modules
    found = importlib.util.find_spec(path.stem) if is_free else None
    if found is not None and found.origin and Path(found.origin).resolve() == path.resolve():
        name = path.stem
    else:
        from torchrel.cli.user_files import module_name

        name = module_name(path)
    spec = importlib.util.spec_from_file_location(name, path.absolute())
    if spec is None or spec.loader is None:
        raise InputError(f"{path} is not a Python file; its name must end in .py")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise _located(error, str(path)) from error
    return module


def _built(name: str, function: Any, options: dict[str, Any]) -> tr.Problem:
    try:
        return _named(name, strict(function)(**options))
    except tr.ConvergenceError:
        raise
    except Exception as error:
        raise _located(error, name) from error


def _named(name: str, problem: Any) -> tr.Problem:
    if not isinstance(problem, tr.Problem):
        raise InputError(f"`problem` in {name} must be a tr.Problem, not {type(problem).__name__}")
    return problem.replace(name=Path(name).stem) if problem.name == "problem" else problem


def _located(error: Exception, name: str) -> InputError:
    frames = [
        f
        for f in traceback.extract_tb(error.__traceback__)
        if Path(f.filename) == Path(name).absolute()
    ]
    where = f"{name}, line {frames[-1].lineno}" if frames else name
    return InputError(
        f"{where}: {error}"
        if isinstance(error, TorchrelError)
        else f"{where}: {type(error).__name__}: {error}"
    )

"""A short identity for a user's function, which changes when the function does."""

import ast
import functools
import hashlib
import inspect
import numbers
import sys
import textwrap
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

_MUTATORS = frozenset({"append", "add", "extend", "update", "insert", "put", "write", "set", "pop"})


def fingerprint(function: Any) -> str:
    """Of its source less comments and layout, the data that it captures, and the user's functions
    that it calls. What the function itself changes, such as a counter, is left out.
    """
    return hashlib.sha256(repr(_describe(function, set())).encode()).hexdigest()[:16]


def _describe(value: Any, seen: set[int]) -> Any:
    if value is None or isinstance(value, numbers.Number | str | bytes):
        return repr(value)
    if hasattr(value, "tolist") and not isinstance(value, type):
        return repr(value.tolist())
    if id(value) in seen or isinstance(value, PurePath):
        return None
    seen = seen | {id(value)}
    if hasattr(value, "_identity") and not isinstance(value, type):
        return _describe(value._identity(), seen)
    if isinstance(value, Mapping):
        return [(repr(key), _describe(item, seen)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [_describe(item, seen) for item in value]
    if isinstance(value, functools.partial):
        return _describe([value.func, value.args, value.keywords], seen)
    if inspect.ismethod(value):
        return _of_object(value.__self__, value.__func__, seen)
    if inspect.isfunction(value):
        return (
            _of_function(value, seen) if len(seen) == 1 or _is_users(value) else value.__qualname__
        )
    if _is_users(type(value)):
        return _of_object(value, vars(type(value)).get("__call__"), seen)
    return getattr(value, "__name__", type(value).__name__)


def _is_users(definition: Any) -> bool:
    name = definition.__module__ or ""
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return name.partition(".")[0] not in sys.stdlib_module_names and "-packages" not in path


def _of_object(instance: Any, method: Any, seen: set[int]) -> Any:
    methods = [
        m
        for m in vars(type(instance)).values()
        if inspect.isfunction(m) and m.__name__ != "__init__"
    ]
    changed = set[str]().union(*(_source(m)[1] for m in methods))
    state = {k: v for k, v in getattr(instance, "__dict__", {}).items() if k not in changed}
    return _describe([getattr(method, "__name__", None), methods, state], seen)


def _of_function(function: Any, seen: set[int]) -> Any:
    text, changed = _source(function)
    code = function.__code__
    captured = {
        name: function.__globals__[name] for name in _names(code) if name in function.__globals__
    }
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            captured[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    kept = {name: captured[name] for name in sorted(captured) if name not in changed}
    return text, _describe([kept, function.__defaults__, function.__kwdefaults__], seen)


def _names(code: Any) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if inspect.iscode(c)))


def _source(function: Any) -> tuple[str, set[str]]:
    """Its normalized text, and the names and attributes that it changes."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (OSError, SyntaxError, TypeError):
        tree = None
    if tree is None or function.__name__ == "<lambda>":  # whose source is the whole line around it
        return repr(_compiled(function.__code__)), _changed(tree) if tree else set()
    return ast.unparse(tree), _changed(tree)


def _compiled(code: Any) -> Any:
    constants = [_compiled(c) if inspect.iscode(c) else c for c in code.co_consts]
    return code.co_code, constants, code.co_names, code.co_varnames


def _changed(tree: ast.AST) -> set[str]:
    changed: set[str] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Global | ast.Nonlocal):
            changed |= set(node.names)
        elif isinstance(node, ast.Attribute | ast.Subscript):
            called = isinstance(node, ast.Attribute) and node.attr in _MUTATORS
            if called or isinstance(node.ctx, ast.Store):
                owner = node.value
                names = (
                    getattr(owner, "id", None),
                    getattr(owner, "attr", None),
                    getattr(node, "attr", None),
                )
                changed |= {name for name in names if name}
    return changed

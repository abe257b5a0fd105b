"""The input files of an outside program, with numbers in a form that its fields can hold."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torchrel.errors import InputError

_FIELD = 20  # characters that CalculiX and Abaqus read of a number; they drop the rest silently


def within_field(value: float) -> str:
    """With as many digits as fit 20 characters, which is 13 at least."""
    text = repr(value)
    decimals = 15
    while len(text) > _FIELD:
        text = f"{value:.{decimals}e}"
        decimals -= 1
    return text


class Templates:
    """Jinja templates by file name. `number_format` is such as "%16.9e"."""

    def __init__(self, texts: Mapping[str, str], number_format: str | None) -> None:
        self._texts = dict(texts)
        self._format = number_format
        try:
            float(self._written(1.5))
        except (TypeError, ValueError):
            raise InputError(
                f"number_format must write one number, as '%.8e' does, not {number_format!r}"
            ) from None
        names = [_variables(name, text) for name, text in self._texts.items()]
        self.variables = sorted(set[str]().union(*names))

    def render(self, inputs: Mapping[str, Any]) -> dict[str, str]:
        number = _number_type(self._written)

        def converted(value: Any) -> Any:
            if isinstance(value, list):
                return [converted(item) for item in value]
            return number(value) if isinstance(value, float) else value

        values = {name: converted(np.asarray(value).tolist()) for name, value in inputs.items()}
        environment = _environment(converted)
        return {
            name: environment.from_string(text).render(values) for name, text in self._texts.items()
        }

    def _written(self, value: float) -> str:
        return within_field(value) if self._format is None else self._format % value


def _number_type(written: Callable[[float], str]) -> type[float]:
    """A float that prints as `written`, also in a list or a filter, and after arithmetic."""

    def keeping_type(operation: Callable[..., Any]) -> Callable[..., Any]:
        def method(*operands: Any) -> Any:
            result = operation(*operands)
            return kind(result) if isinstance(result, float) else result

        return method

    binary = ("add", "sub", "mul", "truediv", "pow")
    names = ["neg", "abs", *binary, *(f"r{name}" for name in binary)]
    methods = {f"__{n}__": keeping_type(operator.attrgetter(f"__{n}__")(float)) for n in names}
    methods["__repr__"] = methods["__str__"] = lambda value: written(float(value))
    kind = type("Number", (float,), methods)
    return kind


def _environment(finalize: Callable[[Any], Any] | None = None) -> Any:
    import jinja2

    return jinja2.Environment(
        undefined=jinja2.StrictUndefined, keep_trailing_newline=True, finalize=finalize
    )


def _variables(name: str, text: str) -> set[str]:
    import jinja2.meta

    try:
        return jinja2.meta.find_undeclared_variables(_environment().parse(text))
    except jinja2.TemplateSyntaxError as error:
        raise InputError(
            f"the template {name!r} is wrong in line {error.lineno}: {error.message}"
        ) from None

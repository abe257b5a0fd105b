"""Methods are chosen by name or by an immutable settings object."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar, dataclass_transform

from torchrel.checks import one_of, strict, suggest
from torchrel.errors import ArgumentError, InputError
from torchrel.files.storage import encode


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Settings:
    """Every subclass is a frozen dataclass that takes its fields by keyword.

    Results and checkpoints call it by its `name`.
    """

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "name") or getattr(cls, "_is_unnamed", False):
            cls._is_unnamed = "name" not in vars(cls)  # type: ignore[attr-defined]
            cls.name = vars(cls).get("name", cls.__name__.lower())
        strict(dataclasses.dataclass(frozen=True, kw_only=True)(cls))

    def _set(self, **values: Any) -> None:
        """Store validated values from `__post_init__`."""
        for key, value in values.items():
            object.__setattr__(self, key, value)


S = TypeVar("S", bound=Settings)


def fields_of(settings: Settings) -> dict[str, Any]:
    fields = dataclasses.fields(settings)  # type: ignore[arg-type]
    return {field.name: getattr(settings, field.name) for field in fields}


def changed_fields(settings: Settings) -> dict[str, Any]:
    """Those that differ from their defaults."""
    changed = {}
    for field in dataclasses.fields(settings):  # type: ignore[arg-type]
        value = getattr(settings, field.name)
        if plain_data(value) != plain_data(field.default):
            changed[field.name] = value
    return changed


def plain_data(value: Any) -> Any:
    """A setting as JSON data, which no new field with a default changes.

    A function or a class is known by its name. Of any other object, nothing can be compared.
    """
    if isinstance(value, Settings):
        changed = {name: plain_data(setting) for name, setting in changed_fields(value).items()}
        return {"name": value.name, **changed} if changed else value.name
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if callable(value):
        return getattr(value, "__name__", "function").lower()
    data = encode(value)
    return data if isinstance(data, int | float | str | list | None) else "object"


def choose(
    method: Any, options: Mapping[str, Any], known: Mapping[str, type[S]], base: type[S]
) -> S:
    """The settings that `method` stands for, with `options` laid over them.

    It is one of the `known` names, or any object of the class `base`.
    """
    settings: Any = known[one_of(method, "method", known)]() if isinstance(method, str) else method
    if isinstance(settings, type) and issubclass(settings, base):
        raise InputError(f"the method must be an object, not a class; write {settings.__name__}()")
    if not isinstance(settings, base):
        raise InputError(f"{method!r} is not a method for this call; {suggest('', known)}")
    fields = fields_of(settings)
    for key in options:
        if key not in fields:
            raise ArgumentError(
                f"method {settings.name!r} has no setting {key!r}; {suggest(key, fields)}"
            )
    return dataclasses.replace(settings, **options) if options else settings  # type: ignore[type-var]

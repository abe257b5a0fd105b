"""Methods are chosen by name or by an immutable settings object."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar, dataclass_transform

from torchrel.checks import one_of, strict, suggest
from torchrel.errors import ArgumentError, InputError


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Settings:
    """Every subclass is a frozen dataclass that takes its fields by keyword."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        strict(dataclasses.dataclass(frozen=True, kw_only=True)(cls))

    def _set(self, **values: Any) -> None:
        """Store validated values from `__post_init__`."""
        for key, value in values.items():
            object.__setattr__(self, key, value)


S = TypeVar("S", bound=Settings)


def choose(method: Any, options: Mapping[str, Any], known: Mapping[str, type[S]]) -> S:
    """The settings that `method` stands for, with `options` laid over them."""
    settings: Any = known[one_of(method, "method", known)]() if isinstance(method, str) else method
    if type(settings) not in known.values():
        raise InputError(f"{method!r} is not a method for this call; {suggest('', known)}")
    fields = [field.name for field in dataclasses.fields(settings)]
    for key in options:
        if key not in fields:
            raise ArgumentError(
                f"method {settings.name!r} has no setting {key!r}; {suggest(key, fields)}"
            )
    chosen: S = dataclasses.replace(settings, **options) if options else settings
    return chosen

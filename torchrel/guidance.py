"""Whether a model's slopes are only to guide a search, so that a smooth stand-in's will do.

Its values are never changed, and outside such a search its slopes are its own.
"""

import contextlib
import contextvars
from collections.abc import Iterator

_guiding = contextvars.ContextVar("guiding", default=False)


def is_guiding() -> bool:
    return _guiding.get()


@contextlib.contextmanager
def guiding(is_on: bool = True) -> Iterator[None]:
    token = _guiding.set(is_on)
    try:
        yield
    finally:
        _guiding.reset(token)

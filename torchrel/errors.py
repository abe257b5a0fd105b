"""The errors that torchrel raises."""

from typing import Any


class TorchrelError(Exception):
    """The base of every torchrel error."""


class InputError(TorchrelError, ValueError):
    """An argument, a problem statement or a file is wrong. The message gives the remedy."""


class ArgumentError(InputError, TypeError):
    """A call has a misspelt, missing or surplus argument."""


class PrecisionError(InputError):
    """A structure is too ill-conditioned to solve. An optimizer steps back from such a design."""


class ModelError(TorchrelError):
    """A user's function or outside solver failed, or returned something unusable."""


class GradientError(TorchrelError):
    """A gradient was asked for where no valid one exists."""


class StorageError(TorchrelError):
    """A result, journal or checkpoint could not be read or written."""


class ConvergenceError(TorchrelError):
    """A solve did not converge. `partial` holds the result as far as it got, if there is one."""

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped an optimization. `partial` holds the result as far as it got."""

    def __init__(self, partial: Any) -> None:
        super().__init__("interrupted")
        self.partial = partial

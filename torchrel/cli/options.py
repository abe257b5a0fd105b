"""The flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

ProblemName = Annotated[
    str,
    Argument(metavar="PROBLEM", help="A built-in name, or a Python file that defines `problem`."),
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="A keyword of the problem's function."),
]
Setting = Annotated[
    list[str] | None, Option("--option", metavar="KEY=VALUE", help="A setting of the method.")
]
Design = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="A design value, or a saved result.")
]
Seed = Annotated[int, Option(help="Of the random numbers.")]
Device = Annotated[str | None, Option(help="cpu, cuda, cuda:1, ...")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write the result there.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result in --out.")]
Json = Annotated[bool, Option("--json", help="Print the result alone, as JSON.")]
Samples = Annotated[float | None, Option(metavar="N", help="A fixed number of samples.")]
Driver = Annotated[str | None, Option(help="slsqp, mma, or a torch optimizer such as adam.")]
Budget = Annotated[float | None, Option(metavar="N", help="The most model evaluations.")]


@dataclass(frozen=True)
class Output:
    out: Out = None
    overwrite: Overwrite = False
    as_json: Json = False


@dataclass(frozen=True)
class Computing(Output):
    seed: Seed = 0
    device: Device = None


def with_shared(command: Callable[..., Any]) -> Callable[..., Any]:
    """Make flags of the fields of the dataclass that a command takes first."""
    first, *specific = inspect.signature(command).parameters.values()
    shared = inspect.signature(first.annotation).parameters

    @functools.wraps(command)
    def with_flags(**given: Any) -> Any:
        return command(first.annotation(**{name: given.pop(name) for name in shared}), **given)

    with_flags.__signature__ = inspect.Signature([*specific, *shared.values()])  # type: ignore[attr-defined]
    return with_flags

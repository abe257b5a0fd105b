"""An outside program as a function of one sample."""

import inspect
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchrel.checks import between, strict
from torchrel.errors import InputError
from torchrel.files.storage import FilePath
from torchrel.outside.attempts import RunError, as_outputs, explain
from torchrel.outside.processes import Processes
from torchrel.outside.templates import Templates

LOG = "torchrel.log"


@strict
class ExternalProgram:
    """Each run gets a new folder with its input files, where `command` is run and `read` is called.

    Give it to `BlackBox`. The inputs are the names that the templates use.

    Args:
        command: the program and its arguments as a list. No shell is involved.
        templates: for each input file's name, its text as a Jinja template, such as "{{ w }}",
            or a `Path` to that text.
        read: from the run's folder, as a `Path`, to a number or a dict of numbers. The program's
            own output is there in "torchrel.log".
        folder: where the runs' folders go.
        files: further files to copy into each.
        timeout: seconds after which the program and its children are killed.
        keep: whether to keep the folders of runs that succeed. Those of failed runs are kept.
        number_format: how the templates write a number, such as "%16.9e". By default it has as many
            digits as fit in 20 characters, which is all that CalculiX reads.
    """

    def __init__(
        self,
        command: Sequence[FilePath],
        *,
        templates: Mapping[str, str | Path],
        read: Callable[[Path], Any],
        folder: FilePath = "runs",
        files: Sequence[FilePath] = (),
        timeout: float | None = None,
        keep: bool = True,
        number_format: str | None = None,
    ) -> None:
        if isinstance(command, str | os.PathLike) or not command:
            raise InputError(
                "command must be a list such as ['ccx', 'job']; it never goes through a shell"
            )
        program = shutil.which(command[0])
        if program is None:
            raise InputError(
                f"the program {str(command[0])!r} was not found; install it or give its path"
            )
        if not callable(read):
            raise InputError("read must be a function of the run's folder")
        self._command = [os.path.abspath(program), *map(str, command[1:])]
        texts = {name: _text(name, given) for name, given in templates.items()}
        self._templates = Templates(texts, number_format)
        self._processes = Processes()
        self._files = [_existing(path) for path in files]
        self._read = read
        self._folder = Path(folder).absolute()
        self._keep = keep
        self._timeout = None if timeout is None else between(timeout, "timeout")
        names = self._templates.variables
        if not names:
            raise InputError("the templates use no input; write one as {{ name }}")
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY) for n in names]
        )

    def _abandon(self) -> None:
        self._processes.abandon()

    def __call__(self, **inputs: Any) -> Any:
        self._folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=self._folder))
        try:
            outputs = self._run(folder, inputs)
        except Exception as error:
            raise RunError(f"{explain(error)} (see the folder {folder})") from error
        if not self._keep:
            shutil.rmtree(folder, ignore_errors=True)
        return outputs

    def _run(self, folder: Path, inputs: Mapping[str, Any]) -> Any:
        for path in self._files:
            shutil.copy(path, folder)
        for name, text in self._templates.render(inputs).items():
            (folder / name).write_text(text, encoding="utf-8")
        self._processes.run(self._command, folder, folder / LOG, self._timeout)
        outputs = self._read(folder)
        if any(np.isnan(value).any() for value in as_outputs(outputs).values()):
            raise RunError("it returned NaN")
        return outputs


def _existing(path: FilePath) -> Path:
    if not Path(path).is_file():
        raise InputError(f"the file {path} does not exist; check the path")
    return Path(path).absolute()


def _text(name: str, given: str | Path) -> str:
    if Path(name).name != name:
        raise InputError(f"the template's name {name!r} must be a plain file name, with no folder")
    return given if isinstance(given, str) else _existing(given).read_text(encoding="utf-8-sig")

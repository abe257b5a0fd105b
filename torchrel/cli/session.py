"""What every command that computes has around it: its ranks, its output, and its folder."""

import contextlib
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import torch

import torchrel as tr
from torchrel.display import encodable
from torchrel.engine.ranks import Ranks
from torchrel.engine.study import usable_device
from torchrel.errors import StorageError
from torchrel.files.storage import remove

CHECKPOINT = "checkpoint.json"
PARTIAL = "partial.json"


@dataclass(frozen=True)
class Session:
    device: str | None
    ranks: Ranks
    as_json: bool
    stdout: TextIO

    @property
    def leads(self) -> bool:
        """Whether this is the rank that prints and writes."""
        return self.ranks.rank == 0

    @property
    def progress(self) -> bool | None:
        return None if self.leads else False

    def show(self, result: Any, keep: Path | None = None) -> None:
        if self.leads:
            try:
                text = result.to_json() if self.as_json else str(result)
                print(encodable(text, self.stdout), file=self.stdout, flush=True)
            finally:  # a closed pipe, as after `| head`, must not cost the files
                if keep is not None:
                    result.save(keep, overwrite=True)

    def tell(self, message: str) -> None:
        if self.leads:
            print(encodable(message, sys.stderr), file=sys.stderr)

    def claim(
        self, folder: Path | None, overwrite: bool, names: tuple[str, ...], resume: bool = False
    ) -> None:
        """Make sure, before the work, that its result can be written and will harm no other."""
        if folder is None:
            return

        def prepare() -> None:
            if not self.leads:
                return
            taken = [name for name in names if (folder / name).exists()]
            if taken and not overwrite and not (resume and CHECKPOINT in taken):
                carry_on = "add --resume, " if CHECKPOINT in taken else ""
                raise StorageError(
                    f"{folder} already holds {taken[0]}; choose another --out, {carry_on}or add "
                    "--overwrite"
                )
            try:
                folder.mkdir(parents=True, exist_ok=True)
                if CHECKPOINT in taken and not resume:
                    (folder / CHECKPOINT).unlink()
            except OSError as error:
                raise StorageError(
                    f"cannot write to {folder}: {error.strerror}; choose another --out"
                ) from None

        self.ranks.together(prepare)


@contextlib.contextmanager
def session(device: str | None, as_json: bool) -> Iterator[Session]:
    """Under torchrun, joins the other ranks. With JSON, a model prints to standard error."""
    launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and "RANK" in os.environ
    if launched and device == "cuda":
        device = f"cuda:{os.environ.get('LOCAL_RANK', '0')}"
    chosen = usable_device(device)
    if launched:
        if chosen.type == "cuda":
            torch.cuda.set_device(chosen)
        torch.distributed.init_process_group("nccl" if chosen.type == "cuda" else "gloo")
    stdout = sys.stdout
    try:
        with contextlib.redirect_stdout(sys.stderr if as_json else stdout):
            yield Session(device, Ranks(launched), as_json, stdout)
    finally:
        if launched:
            torch.distributed.destroy_process_group()


def deliver(
    run: Session, result: tr.Analysis | tr.Optimum, folder: Path | None, problem: tr.Problem
) -> None:
    try:
        run.show(result)
    finally:
        if folder is not None and run.leads:
            run.tell(f"Wrote {tr.report.write(result, folder, problem, overwrite=True)}")
            remove(folder / PARTIAL)


@contextlib.contextmanager
def keeping_partial(run: Session, folder: Path | None) -> Iterator[None]:
    """A search that stops short still shows, and stores, how far it got."""
    try:
        yield
    except (tr.ConvergenceError, tr.Interrupted) as stop:
        if stop.partial is not None:
            run.show(stop.partial, folder and folder / PARTIAL)
            if folder is not None:
                advice = "; carry on with --resume" if isinstance(stop, tr.Interrupted) else ""
                run.tell(f"Wrote {folder / PARTIAL}{advice}")
        if isinstance(stop, tr.Interrupted):
            raise tr.ConvergenceError("interrupted") from None
        raise

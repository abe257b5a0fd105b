"""The command line. Exit codes: 0 done, 1 not converged or a target missed, 2 bad input."""

import os
import signal
import sys
from collections.abc import Sequence

from torchrel.display import encodable
from torchrel.errors import ConvergenceError, TorchrelError


def run(arguments: Sequence[str]) -> int:
    """Every fault that is the user's to mend becomes one line on standard error."""
    import typer

    from torchrel.cli.commands import app

    try:
        return int(app(list(arguments) or ["--help"], "torchrel", standalone_mode=False) or 0)
    except (KeyboardInterrupt, typer.Abort):
        message = "interrupted"
        code = 1
    except TorchrelError as error:
        message = str(error)
        code = 1 if isinstance(error, ConvergenceError) else 2
    except Exception as error:
        if not hasattr(error, "format_message"):  # as a mistake in the flags has
            raise
        message = error.format_message()
        code = 2
    print(encodable(f"torchrel: {' '.join(message.split())}", sys.stderr), file=sys.stderr)
    return code


def main() -> None:
    # Idle OpenBLAS threads spin against torch's, which can halve the speed. This process is ours.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A scheduler's SIGTERM then leaves a partial result, as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(run(sys.argv[1:]))

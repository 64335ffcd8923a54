"""Progress of long tasks: a line that is rewritten in a terminal, and only results in a log."""

import shutil
import sys
from typing import Self

from fem_imf.parallel import Comm, report

_CLEAR = "\r\x1b[K"


class Progress:
    """Prints on rank 0. Not collective."""

    def __init__(self, comm: Comm, verbose: bool) -> None:
        self._comm, self._verbose = comm, verbose
        self._live = verbose and comm.rank == 0 and sys.stdout.isatty()

    def doing(self, text: str) -> None:
        """Show what is going on, until the next line replaces it."""
        if self._live:
            print(_CLEAR + text[: shutil.get_terminal_size().columns - 1], end="", flush=True)

    def done(self, text: str) -> None:
        """Print a line that stays."""
        self.doing("")
        if self._verbose:
            report(self._comm, text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.doing("")

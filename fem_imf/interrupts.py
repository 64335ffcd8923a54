"""Holds Ctrl-C back until all ranks can stop together, outside PETSc.

Raised within a callback, it would come out as a `SystemError`. Raised on each rank wherever that
happens to be, it would leave the others waiting.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

from fem_imf.parallel import Comm, total

_SIGNALS = sorted(signal.valid_signals())


@dataclass
class _Held:
    """How many interrupts wait, and how many blocks forbid raising them."""

    count: int = 0
    shields: int = 0


_HELD = _Held()


def _hold(*_: object) -> None:
    _HELD.count += 1
    if _HELD.count > 1:  # the user insists
        raise KeyboardInterrupt


def stop_if_interrupted(comm: Comm) -> None:
    """Raise `KeyboardInterrupt` on every rank if any has had one. Collective."""
    if not _HELD.shields and total(comm, _HELD.count, MPI.MAX):
        _HELD.count = 0
        raise KeyboardInterrupt


@contextmanager
def shielded() -> Iterator[None]:
    """A block in which PETSc calls back code that would otherwise stop."""
    _HELD.shields += 1
    try:
        yield
    finally:
        _HELD.shields -= 1


@contextmanager
def deferring(comm: Comm) -> Iterator[None]:
    """Within this block, an interrupt waits for `stop_if_interrupted`, or for the block's end."""
    in_charge = threading.current_thread() is threading.main_thread()
    taken = [s for s in _SIGNALS if in_charge and signal.getsignal(s) is signal.default_int_handler]
    try:
        for number in taken:
            signal.signal(number, _hold)
        yield
        stop_if_interrupted(comm)
    except Exception as error:
        if _HELD.count and taken:  # it has ended a compiler, or has come a second time
            raise KeyboardInterrupt from error
        raise
    finally:
        late = bool(taken) and _HELD.count == 1
        _HELD.count *= not taken
        for number in taken:
            signal.signal(number, signal.default_int_handler)
    if late:
        raise KeyboardInterrupt

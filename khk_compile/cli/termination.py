"""Convert SIGTERM and SIGHUP to an exception, to clean up workers and temporary files."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNAL_NAMES = ("SIGTERM", "SIGHUP")
_CLEANUP_TIMEOUT_SECONDS = 5.0


class Terminated(BaseException):
    """The process received a termination signal."""

    def __init__(self, signal_number: int) -> None:
        self.signal = signal.Signals(signal_number)
        self.exit_status = 128 + signal_number


@contextmanager
def raise_on_termination() -> Iterator[None]:
    """Raise `Terminated` at a termination signal, unless it is ignored or has a handler."""
    terminations: list[Terminated] = []

    def handle_signal(signal_number: int, _: object) -> None:
        """Raise `Terminated`, and start a timer that forces the exit if cleanup stalls."""
        if terminations:  # `timeout` sends its signal twice, which must not abort the cleanup
            return
        terminations.append(termination := Terminated(signal_number))
        # A callback from C can swallow the exception, and a thread in a long fit delays the exit.
        timer = threading.Timer(_CLEANUP_TIMEOUT_SECONDS, os._exit, [termination.exit_status])
        timer.daemon = True
        timer.start()
        raise termination

    is_main_thread = threading.current_thread() is threading.main_thread()
    signals = [
        number
        for number in signal.Signals
        if is_main_thread
        and number.name in _SIGNAL_NAMES
        and signal.getsignal(number) == signal.SIG_DFL
    ]
    for number in signals:
        signal.signal(number, handle_signal)
    try:
        yield
    finally:
        # Also replaces a secondary error, such as Numba's SystemError or a broken pool.
        if terminations:
            raise terminations[0]
        for number in signals:
            signal.signal(number, signal.SIG_DFL)

"""The lock on global state, which also keeps Ctrl-C from leaving that state half put back."""

from __future__ import annotations

import _thread
import os
import signal
import threading
import time
from typing import Any

PATIENCE = 0.5  # seconds for which Ctrl-C waits for a safe point


class Borrowing:
    """A re-entrant lock. While the main thread holds it, Ctrl-C waits for `safe_point` or for the
    release. If neither comes soon it strikes anywhere, except after `start_undoing`."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        # The rest is the main thread's, since Python gives signals to no other.
        self._depth, self._is_undoing = 0, False
        self._handler: Any = None  # the user's own
        self._waiting: object | None = None

    def __enter__(self) -> None:
        if is_main():
            handler = None if self._depth else signal.getsignal(signal.SIGINT)
            if callable(handler) and handler != self._defer:
                self._handler = handler
                signal.signal(signal.SIGINT, self._defer)
            self._depth += 1
        try:
            self.lock.acquire()
        except BaseException:
            self._leave()
            raise

    def __exit__(self, *error: Any) -> None:
        self.lock.release()
        self._leave()

    def safe_point(self) -> None:
        if self._waiting and is_main():
            self._waiting = None
            self._handler(signal.SIGINT, None)

    def start_undoing(self) -> None:
        """Until the next release."""
        self._is_undoing |= is_main()

    def _leave(self) -> None:
        if is_main() and self._depth:
            self._depth, self._is_undoing = self._depth - 1, False
            if not self._depth:
                if signal.getsignal(signal.SIGINT) == self._defer:
                    signal.signal(signal.SIGINT, self._handler)
                self.safe_point()

    def _defer(self, *signalled: Any) -> None:
        if not self._waiting:
            self._waiting = object()
            _thread.start_new_thread(self._remind, (self._waiting,))  # `threading` takes locks
        elif not self._is_undoing:
            self.safe_point()

    def _remind(self, waiting: object) -> None:
        time.sleep(PATIENCE)
        if self._waiting is not waiting:
            return
        if hasattr(signal, "pthread_kill"):  # which also ends a sleep or a wait
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        else:
            _thread.interrupt_main()


def is_main() -> bool:
    return threading.get_ident() == threading.main_thread().ident


# Held while Pyro's handler stack, its param store or torch's random stream is borrowed.
GLOBAL_STATE = Borrowing()
if hasattr(os, "register_at_fork"):  # a child must not inherit another thread's hold on it
    os.register_at_fork(
        before=GLOBAL_STATE.lock.acquire,
        after_in_parent=GLOBAL_STATE.lock.release,
        after_in_child=GLOBAL_STATE.lock.release,
    )

"""A progress line on a terminal, for work that turns out to be slow."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 1.5
_line_in_use = threading.Lock()


@contextmanager
def progress(title: str) -> Iterator[Callable[[str], None]]:
    """Yield a function that sets the status shown after `title`, such as "pass 12".

    Nothing is written unless standard error is a terminal, and only the outermost work shows.
    """
    status = ""

    def update(text: str) -> None:
        nonlocal status
        status = text

    if sys.stderr is None or not sys.stderr.isatty() or not _line_in_use.acquire(blocking=False):
        yield update
        return
    finished = threading.Event()

    # A thread keeps the line moving while the main one compiles or waits for a device.
    def show() -> None:
        if finished.wait(_QUIET_SECONDS):
            return
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status(Text(title)) as line:
            while not finished.wait(0.1):
                line.update(Text(f"{title}: {status}" if status else title))

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield update
    finally:
        finished.set()
        thread.join()
        _line_in_use.release()

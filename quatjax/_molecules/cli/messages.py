"""Prints the warnings to standard error, and on a terminal a summary too."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

from quatjax._molecules.structure.notices import Notice


class _Notices:
    def __init__(self) -> None:
        self.waiting: list[str] = []
        self.seen: set[str] = set()
        self.at_work = False

    def add(self, message: Warning | str, *_: object) -> None:
        if str(message) not in self.seen:
            self.seen.add(str(message))
            self.waiting.append(str(message))

    def show(self) -> None:
        while self.waiting:
            say(f"warning: {self.waiting.pop(0)}")


_notices = _Notices()


def say(message: str) -> None:
    print("quatjax:", *message.splitlines(), file=sys.stderr)


@contextlib.contextmanager
def notices_shown() -> Iterator[None]:
    """Notices wait until the work begins, so that a refusal of the input stays one line."""
    global _notices
    _notices = _Notices()
    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=Notice)
        warnings.showwarning = _notices.add  # type: ignore[assignment]
        yield
    _notices.show()


def begin_work(summary: Callable[[], str]) -> None:
    if not _notices.at_work and sys.stderr.isatty():
        say(summary())
    _notices.at_work = True
    _notices.show()

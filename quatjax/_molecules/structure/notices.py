"""Defines how we speak to the user: a refusal in one line, or a notice beside a result."""

import contextlib
import contextvars
from collections.abc import Iterator

from quatjax._system import notices


class Refusal(ValueError):
    """Reports something that the user can put right. The message names the cause."""


class Notice(UserWarning):
    """Reports a guess, or something that the user may not have meant."""


_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("notices", default=None)


def notify(message: str) -> None:
    if (held := _held.get()) is None:
        notices.warn(message, Notice)
    else:
        held.append(message)


@contextlib.contextmanager
def unnoticed() -> Iterator[list[str]]:
    """Holds this thread's notices back, and lists them."""
    held: list[str] = []
    before = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(before)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: list[str], most: int = 6) -> str:
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:most]) + (", ..." if len(distinct) > most else "")

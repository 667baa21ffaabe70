"""How we speak to the user: a refusal in one line, or a notice beside a result."""

import contextlib
import warnings

from quatjax._core import notices


class Refusal(ValueError):
    """Something that the user can put right. The message names the cause."""


class Notice(UserWarning):
    """A guess, or something that the user may not have meant."""


def notify(message: str) -> None:
    notices.warn(message, Notice)


def unnoticed() -> contextlib.AbstractContextManager[None]:
    return warnings.catch_warnings(action="ignore", category=Notice)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: list[str], most: int = 6) -> str:
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:most]) + (", ..." if len(distinct) > most else "")

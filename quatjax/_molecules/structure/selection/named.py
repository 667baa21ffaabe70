"""Reads the names of measures and ligands, which head their columns."""

import re
from collections.abc import Callable, Iterable, Sequence

from quatjax._molecules.structure.notices import Refusal

# Such a name needs no quotes in a CSV file, and no spreadsheet takes it for a formula.
_NAME = re.compile(r"\w[\w.+-]*")


def checked_names(option: str, names: Iterable[object]) -> None:
    for name in names:
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise Refusal(
                f"{option}: {name!r} cannot head a column; a name is one word of letters, digits "
                "and the signs _ . + -, and starts with a letter or a digit"
            )


def by_name(option: str, texts: Sequence[str], is_whole: Callable[[str], bool]) -> dict[str, str]:
    """Splits each "NAME: SELECTION". A text for which `is_whole` holds has no name.

    A single text without a name gets an empty one. Among several, it is named by its place.
    """
    found: dict[str, str] = {}
    for number, text in enumerate(texts, 1):
        name, colon, selection = (x.strip() for x in text.partition(":"))
        # In a selection, a colon stands between two numbers.
        is_range = " " in name and (name[-1].isdigit() or re.match(r"-?\d", selection))
        if not colon or is_range or is_whole(text.strip()):
            name, selection = f"{option.lstrip('-')}{number}" if len(texts) > 1 else "", text
        else:
            checked_names(option, [name])
        if name in found:
            raise Refusal(f"{option} has the name {name} twice; each column needs its own")
        found[name] = selection
    return found


def column(name: str, quantity: str) -> str:
    return f"{name}_{quantity}" if name else quantity

"""A progress bar on a terminal, for work that lasts."""

import importlib
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Part = TypeVar("Part")


def progress(
    parts: Iterable[Part], total: int | None, unit: str, size: Callable[[Part], int] = lambda _: 1
) -> Iterator[Part]:
    if sys.stderr is None or not sys.stderr.isatty():
        yield from parts
        return
    tqdm = importlib.import_module("tqdm").tqdm
    with tqdm(total=total, unit=f" {unit}", leave=False, delay=0.3) as bar:
        for part in parts:
            yield part
            bar.update(size(part))

"""A progress bar on a terminal, for work that lasts."""

import contextlib
import importlib
import sys
import threading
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


@contextlib.contextmanager
def running_clock(job: str) -> Iterator[None]:
    """Shows the seconds go by during one long call, whose steps cannot be counted beforehand."""
    is_done = threading.Event()

    def tick() -> None:
        for _ in progress(iter(lambda: is_done.wait(1), True), None, f"s of {job}"):
            pass

    (clock := threading.Thread(target=tick, daemon=True)).start()
    try:
        yield
    finally:
        is_done.set()
        clock.join()

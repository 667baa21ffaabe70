"""Reads what docs/support.md claims of each entry. The harness holds the code to exactly that."""

import re
from pathlib import Path
from typing import NamedTuple

_ORDERS = {"–": None, "values": 0, "values, outside `jit`": 0, "first order": 1, "second order": 2}


class Claim(NamedTuple):
    functions: list[str]
    modes: list[str]
    # Each library has the function up to this order of derivatives, or not at all.
    orders: dict[str, int | None]
    can_be_traced: bool
    on_a_gpu: str
    # These ways of exporting it are refused.
    refusals: list[str]


def _claim(functions, modes, numpy, jax, torch, on_a_gpu, exports):
    orders = dict(zip(("numpy", "jax", "torch"), map(_ORDERS.__getitem__, (numpy, jax, torch))))
    names = re.findall(r"`(.*?)`", functions), re.findall(r'"(\w+)"', modes)
    refusals = re.findall(r"jax\.export|torch\.export|fullgraph|portable|ONNX", exports)
    assert exports.startswith("not " if refusals else "all")
    return Claim(*names, orders, "outside" not in jax, on_a_gpu, refusals)


_LINES = (Path(__file__).parents[2] / "docs/support.md").read_text("utf-8").splitlines()
CLAIMS = [
    _claim(*map(str.strip, line.split("|")[1:-1])) for line in _LINES if line.startswith("| `")
]


def claim_of(entry):
    (claim,) = (x for x in CLAIMS if entry.function in x.functions)
    return claim

"""The table in docs/support.md is true. Other tests check the values, and this one what exists."""

import functools
import itertools
import re
from pathlib import Path

import jax
import numpy as np
import pytest
import torch

import quatjax as qj
from quatjax._backends.torch import on_cuda
from tests.problems import problem

LINES = (Path(__file__).parents[1] / "docs/support.md").read_text("utf-8").splitlines()
ROWS = [line.strip("| ").split(" | ") for line in LINES if line.startswith("| `")]
SWAP = qj.symmetry.from_swaps(6, [[[0, 1], [1, 0]]])


def cases():
    for functions, modes, *cells in ROWS:
        modes, _, options = modes.partition(", with ")
        measures = re.findall(r'"(\w+)"', options) or [options.strip("`")]
        names = re.findall(r"`(.*?)`", functions), re.findall(r'"(\w+)"', modes), measures
        for case in itertools.product(*names):
            yield pytest.param(*case, cells, id="-".join(case))


def find(library, name):
    """NumPy and JAX input share the functions that lie in a submodule."""
    start = qj if "." in name and library is qj.numpy else library
    return functools.reduce(lambda found, part: getattr(found, part, None), name.split("."), start)


def call(library, name, mode, option, x, y):
    """Its first floating result, or the indices that are all that it gives."""
    options = {"measure": option} if option else {}
    if option == "segment_ids":
        options = {"segment_ids": np.arange(6) % 2, "num_segments": 2}
    arguments = {
        "mean_rotation": lambda: (x, mode),
        "nearest_rotation": lambda: (x[:, : x.shape[-1]],),
        "pairwise_rmsd": lambda: (x, y),
        "assign": lambda: (x, y),
        "symmetry.rmsd": lambda: (x, y, SWAP),
        "scores.tm_score": lambda: (x, y),
        "scores.gdt": lambda: (x, y),
        "scores.consensus": lambda: (x, y, 1.0),
        "cluster.nearest": lambda: (x, y),
    }.get(name, lambda: (x, 1) if name.startswith("cluster") else (x, y, mode))()
    result = find(library, name)(*arguments, **options)
    return result.rotation if isinstance(result, qj.Alignment) else jax.tree.leaves(result)[0]


@pytest.mark.parametrize(("name", "mode", "option", "cells"), list(cases()))
@pytest.mark.exhaustive(name=["align", "superpose", "mean_rotation"])
@pytest.mark.exhaustive(option=["chord", "geodesic", "median"])
@pytest.mark.exhaustive(mode=["2d", "4d", "qfa4d", "combined"])
def test_the_table(rng, monkeypatch, name, mode, option, cells):
    in_numpy, in_jax, in_torch, on_a_gpu = cells
    x, y = problem(rng, mode, 2, 6)
    assert in_numpy == "values" and type(call(qj.numpy, name, mode, option, x, y)) is np.ndarray

    def total(x):
        return (call(qj, name, mode, option, x, y) ** 2).sum()

    if in_jax == "values, outside `jit`":
        assert isinstance(call(qj, name, mode, option, *jax.device_put((x, y))), jax.Array)
        with pytest.raises(TypeError, match="traced"):
            jax.eval_shape(total, x)
    else:
        derivative = {"values": lambda f: f, "first order": jax.grad, "second order": jax.hessian}
        jax.eval_shape(derivative[in_jax](total), x)

    assert (find(qj.torch, name) is None) == (in_torch == "–") == (on_a_gpu == "–")
    if in_torch == "–":
        return
    x, y = jax.tree.map(lambda array: torch.tensor(array, requires_grad=True), (x, y))
    leaf = jax.tree.leaves(x)[0]
    result = call(qj.torch, name, mode, option, x, y)
    assert result.requires_grad == (in_torch != "values")
    if result.requires_grad:
        (gradient,) = torch.autograd.grad((result**3).sum(), leaf, create_graph=True)
    if in_torch == "second order":
        assert torch.autograd.grad((gradient**2).sum(), leaf)[0].any()

    # The CPU stands in for a GPU, where each kernel is noted and then left to tensor operations.
    launched = []
    monkeypatch.setattr(on_cuda, "is_on_device", lambda tensor: True)
    monkeypatch.setattr(on_cuda, "launch_for", lambda kernel, _: launched.append(kernel))
    call(qj.torch, name, mode, option, x, y)
    assert bool(launched) == (on_a_gpu == "CUDA") or "host" in on_a_gpu

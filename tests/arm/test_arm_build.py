"""Emulated times mean nothing, so the instructions of the ARM build's hot loops are counted."""

import re
import subprocess

import numpy as np
import pytest
from MDAnalysisTests.datafiles import GRO, XTC

import quatjax as qj
from tests.arm.emulated import BUILD

BRANCH = re.compile(r"(?:b\.\w+|cbn?z|tbn?z|b)\t(?:.*, )?([0-9a-f]+) <")


def multiply_adds(loop):
    return sum(line.startswith(("fmla", "fmls", "fmul\tv")) for line in loop)


def innermost_loops(source, function):
    command = ["aarch64-linux-gnu-objdump", "-dC", "--no-show-raw-insn", BUILD / f"{source}.o"]
    for text in re.split(r"\n\n(?=[0-9a-f]{16} <)", subprocess.check_output(command, text=True)):
        if function in text.partition("\n")[0].replace("quatjax::", ""):
            lines = {int(at, 16): x for at, x in re.findall(r"(?m)^ *([0-9a-f]+):\t(.*)", text)}
            jumps = [(int(to[1], 16), at) for at, x in lines.items() if (to := BRANCH.match(x))]
            loops = [(start, end) for start, end in jumps if start <= end]
            for start, end in loops:
                if not any(start <= inner and its_end < end for inner, its_end in loops):
                    yield [line for at, line in lines.items() if start <= at <= end]


@pytest.mark.parametrize(
    ("source", "function"),
    [
        ("fit_points", "SharedTarget<float, 3>::sum<0>"),
        ("fit_points", "SharedTarget<double, 3>::sum<0>"),
        ("fit_points", "ShortItems<3>::sum("),
        ("fit_points", "ShortItems<3>::sum_against("),
        ("pairwise_rmsd", "add_products<float>"),
        ("search_fit", "SearchPoints<float>::sum("),
    ],
)
def test_hot_loops(source, function):
    loop = max(innermost_loops(source, function), key=multiply_adds)
    assert len(loop) <= 2.5 * multiply_adds(loop)
    assert not [line for line in loop if "[sp" in line or "[x29" in line]


def test_float32_runs():
    """They miss both marks, since their totals in float64 leave too few registers."""
    loop = max(innermost_loops("fit_points", "FloatRuns::sum("), key=multiply_adds)
    assert len(loop) <= 4 * multiply_adds(loop)


def test_the_calls_reach_the_emulator(arm_build):
    before = arm_build.calls
    qj.numpy.rmsd(np.eye(3), np.eye(3)), qj.io.open_trajectory(XTC, GRO, whole=False)
    assert arm_build.calls >= before + 2

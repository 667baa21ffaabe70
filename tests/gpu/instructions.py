"""Counts the instructions that a thread runs, from a kernel's real machine code for sm_90.

The machine code gives the length of each loop. The stand-in runs the same source, and gives the
most turns that any thread takes in that loop. Both sides of a branch count, but for the slow paths
of quotients and roots, which only numbers near the ends of the range take.
"""

import collections
import ctypes
import re
import subprocess
import tempfile
from typing import NamedTuple

from quatjax._backends.cuda import compiler
from tests.gpu import stand_in

_LINES = 20_000
_COUNTERS = f"""
extern "C" {{ int most_turns[{_LINES}]; }}
static short turns[{_LINES}][256];
static bool counted(int line, bool goes_on) {{
  short& own = turns[line][threadIdx.x];
  own = goes_on ? own + 1 : 0;
  if (own > most_turns[line]) most_turns[line] = own;
  return goes_on;
}}
static void forget_the_prologue() {{
  static const void* once = __builtin_memset(most_turns, 0, sizeof most_turns);
}}
#line 1
"""
_LOOP = re.compile(r"(#pragma unroll 1\n\s*for \([^;]*;)([^;]*);")


class Instruction(NamedTuple):
    text: str
    line: int
    # This is the place of the instruction that it may jump to.
    target: int | None

    @property
    def operation(self):
        return re.sub(r"^@\S+ ", "", self.text).split()[0]


def with_counters(source):
    source = source.replace("// All that the items share", "forget_the_prologue();  //")
    return _COUNTERS + _LOOP.sub(r"\1 counted(__LINE__, \2);", source)


def machine_code(source):
    """Lists the kernel's own instructions. A call of a slow path is left out with its set-up."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(compiler.compile_source(source, 90, "-lineinfo")[0])
        file.flush()
        command = [stand_in.of_nvidia("*/bin/nvdisasm"), "-c", "-g", file.name]
        listing = subprocess.check_output(command, text=True)
    listed, places, line = [], {}, 0
    for row in re.split(r"\n\$\S+:\n", listing)[0].splitlines():
        if found := re.search(r'## File ".*?", line (\d+)', row):
            line = int(found[1])
        elif found := re.match(r"(\.L\w+):", row):
            places[found[1]] = len(listed)
        elif found := re.match(r"\s+/\*[0-9a-f]{4,}\*/\s+(.*?)\s*;", row):
            listed.append((found[1], line))
    jumps = (re.search(r"BRA.*`\((.*)\)", text) for text, _ in listed)
    return [Instruction(*x, jump and places.get(jump[1])) for x, jump in zip(listed, jumps)]


def loops_of(code):
    """Lists the first and the last place of each loop. The kernel ends in a jump to itself."""
    return [(x.target, i) for i, x in enumerate(code) if x.target is not None and x.target < i]


def _slow_paths(code):
    """A branch skips each call of a slow path, along with the few moves around it."""
    skips = [range(i + 1, x.target) for i, x in enumerate(code) if i < (x.target or 0) < i + 10]
    return {i for skip in skips if any("$__internal" in code[k].text for k in skip) for i in skip}


def for_one_tile(source, twin, tiles_per_block, newton_steps):
    """Counts how often a thread runs each operation for one tile. The twin must have run."""
    code, lines = machine_code(source), source.splitlines()
    most_turns = (ctypes.c_int * _LINES).in_dll(twin, "most_turns")
    times = [1 / tiles_per_block] * len(code)
    for first, last in loops_of(code):
        number = code[last].line
        if lines[number - 2].strip() == "#pragma unroll 1":
            turns = newton_steps if "int step" in lines[number - 1] else most_turns[number]
        else:
            assert "next_tile" in lines[number - 1], f"an unknown loop: {lines[number - 1]}"
            turns = tiles_per_block
        times[first : last + 1] = [x * turns for x in times[first : last + 1]]
    counts, skipped = collections.Counter(), _slow_paths(code)
    for i, x in enumerate(code):
        counts[x.operation] += times[i] * (i not in skipped and x.operation != "NOP")
    return counts

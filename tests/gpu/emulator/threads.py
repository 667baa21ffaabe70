"""Runs a kernel. Every register is a NumPy array with an entry for each thread of some blocks.

Threads that branch apart wait at their own places in the code, and those at the earliest place go
first. So they meet again as soon as they can, and all have reached a barrier before any passes it.
"""

import functools
import math
import re
from typing import NamedTuple

import numpy as np

from tests.gpu.emulator import arithmetic
from tests.gpu.emulator.arithmetic import TYPES
from tests.gpu.emulator.ptx import UnknownInstruction

WARP, SECTOR = 32, 32
_THREADS_AT_ONCE, _LEAST_BLOCKS = 1 << 14, 64
_ADDRESS = TYPES["s64"]
_ACCESS = re.compile(
    r"(?:volatile\.|relaxed\.sys\.)?(global|shared|local)(?:::cta)?(?:\.nc)?(?:\.v[24])?\.(\w+)"
)


class Traffic(NamedTuple):
    name: str
    # Whole sectors of global memory, each counted once however many threads touch it.
    bytes_read: int
    bytes_written: int
    # Summed over all instructions: the lanes that ran one, and the lanes of their warps.
    busy_lanes: int
    lanes: int


@functools.cache
def _literal(text, dtype):
    is_real = text[:2] in ("0f", "0d", "0F", "0D")
    value = int(text[2:], 16) if is_real else int(text.rstrip("U"), 0)
    if dtype.kind == "b":
        return np.array([bool(value)])
    return np.array([value % 256**dtype.itemsize], f"u{dtype.itemsize}").view(dtype)


def _list(text):
    return re.findall(r"[^{},\s]+", text)


class _Blocks:
    def __init__(self, kernel, grid, block, blocks, parameters, memory):
        self.kernel, self.parameters, self.memory = kernel, parameters, memory
        # A block's last warp may have lanes without a thread.
        lanes = -(-math.prod(block) // WARP) * WARP
        self.block, self.lane = np.divmod(np.arange(len(blocks) * lanes), lanes)
        self.exists = self.lane < math.prod(block)
        self.registers = {"%laneid": (self.lane % WARP).astype(np.uint32)}
        for name, index, sizes in (("tid", self.lane, block), ("ctaid", blocks[self.block], grid)):
            for axis, size in zip("xyz", sizes):
                index, coordinate = np.divmod(index, size)
                self.registers[f"%{name}.{axis}"] = coordinate.astype(np.uint32)
                self.registers[f"%n{name}.{axis}"] = np.array([size], np.uint32)
        owners = {"shared": self.block, "local": np.arange(len(self.block))}
        self.private = {
            space: (np.full(size * (owners[space][-1] + 1), 255, np.uint8), size * owners[space])
            for space, size in kernel.sizes.items()
        }
        self.busy_lanes = self.lanes = 0

    def read(self, operand, dtype):
        """An array with one entry stands for a value that all threads share."""
        if operand[0] == "!":
            return ~self.read(operand[1:], dtype)
        if operand in self.kernel.symbols:
            return np.array([self.kernel.symbols[operand]], dtype)
        if operand in self.kernel.tables:
            return np.array([self.memory.table(operand)], dtype)
        if operand[0] != "%":
            return _literal(operand, dtype)
        # LLVM copies undefined values around, where it knows that no result depends on them.
        bits = self.registers[operand] if operand in self.registers else _literal("-1", dtype)
        if bits.itemsize != dtype.itemsize:
            bits = bits.view(f"u{bits.itemsize}").astype(f"u{dtype.itemsize}")
        return bits.view(dtype)

    def write(self, register, values):
        if register == "_":
            return
        # A narrow result fills its register as its type says: with zeros, or with its sign.
        size = {"rd": 8, "fd": 8, "rs": 2, "p": 1}.get(register.strip("%0123456789"), 4)
        if values.itemsize < size and register[0] == "%":
            values = values.astype(f"{values.dtype.kind}{size}")
        if not self.all_active and register in self.registers:
            values = np.where(self.active, values, self.read(register, values.dtype))
        self.registers[register] = values

    def everywhere(self, values):
        return np.broadcast_to(values, self.active.shape)

    def access(self, instruction):
        form = _ACCESS.fullmatch(".".join(instruction.modifiers))
        if not form:
            raise UnknownInstruction(str(instruction))
        space, dtype, is_load = form[1], TYPES[form[2]], instruction.operation == "ld"
        registers, place = instruction.operands[:: 1 if is_load else -1]
        base, _, offset = place[1:-1].replace(" ", "").partition("+")
        addresses = self.everywhere(self.read(base, _ADDRESS) + int(offset or 0))[self.chosen]
        width = len(_list(registers)) * dtype.itemsize
        assert not (addresses & (width - 1)).any(), f"{instruction} is misaligned"
        if space == "global":
            memory = self.memory.touch(addresses, width, is_load)
        else:
            memory, starts = self.private[space]
            inside = 0 <= addresses.min() <= addresses.max() <= self.kernel.sizes[space] - width
            assert inside, f"{instruction} is out of bounds"
            addresses = addresses + starts[self.chosen]
        memory, index = memory.view(dtype), addresses // dtype.itemsize
        for part, register in enumerate(_list(registers)):
            if is_load:
                values = np.zeros(len(self.active), dtype)
                values[self.chosen] = memory[part:][index]
                self.write(register, values)
            else:
                memory[part:][index] = self.everywhere(self.read(register, dtype))[self.chosen]

    def move(self, instruction):
        (target, source), dtype = instruction.operands, TYPES[instruction.modifiers[-1]]
        if "{" not in target + source:
            return self.write(target, self.read(source, dtype))
        parts = _list(max(target, source, key=lambda text: "{" in text))
        narrow = np.dtype(f"u{dtype.itemsize // len(parts)}")
        if "{" in source:
            columns = [self.everywhere(self.read(part, narrow)) for part in parts]
            return self.write(target, np.stack(columns, 1).view(dtype)[:, 0])
        columns = (
            np.ascontiguousarray(self.read(source, dtype)).view(narrow).reshape(-1, len(parts))
        )
        for register, column in zip(parts, columns.T):
            self.write(register, column.copy())

    def shuffle(self, instruction):
        target, source, distance, limit, members = instruction.operands
        lane, distance = self.lane % WARP, self.read(distance, _ADDRESS)
        partners = {
            "shfl.sync.down.b32": np.where(lane + distance < WARP, lane + distance, lane),
            "shfl.sync.bfly.b32": lane ^ distance,
            "shfl.sync.idx.b32": distance % WARP,
        }
        if str(instruction) not in partners or (limit, members) != ("31", "-1"):
            raise UnknownInstruction(f"{instruction} {limit}, {members}")
        values = self.everywhere(self.read(source, TYPES["b32"]))
        first_of_warp = np.arange(len(values)) - lane
        self.write(target.partition("|")[0], values[first_of_warp + partners[str(instruction)]])

    def reduce_over_warp(self, instruction):
        (target, source, members), (_, how, name) = instruction.operands, instruction.modifiers
        if how not in _REDUCTIONS or (self.read(members, TYPES["s32"]) != -1).any():
            raise UnknownInstruction(f"{instruction} {members}")
        warps = self.everywhere(self.read(source, TYPES[name])).reshape(-1, WARP)
        self.write(target, _REDUCTIONS[how].reduce(warps, 1, TYPES[name]).repeat(WARP))

    def execute(self, instruction):
        operation, operands = instruction.operation, instruction.operands
        if operation == "ld" and instruction.modifiers[0].startswith("param"):
            index = int(operands[1][1:-1].rpartition("_")[2])
            self.write(operands[0], np.array([self.parameters[index]], _ADDRESS))
        elif operation in ("ld", "st"):
            self.access(instruction)
        elif operation in ("mov", "cvta"):
            self.move(instruction)
        elif operation == "shfl":
            self.shuffle(instruction)
        elif operation == "redux":
            self.reduce_over_warp(instruction)
        else:
            function, types = _decoded(instruction)
            self.write(operands[0], function(*map(self.read, operands[1:], types)))

    def activate(self, active):
        self.active, self.all_active = active, bool(active.all())
        self.chosen = slice(None) if self.all_active else np.flatnonzero(active)

    def run(self):
        waiting = {0: self.exists}

        def wait(place, threads):
            if threads.any():
                waiting[place] = waiting.get(place, False) | threads

        while waiting:
            start = place = min(waiting)
            active = waiting.pop(place)
            self.activate(active)
            while place not in waiting:
                instruction = self.kernel.code[place]
                place += 1
                going = active
                if instruction.guard:
                    going = active & self.read(instruction.guard, TYPES["pred"])
                if instruction.operation in ("bra", "ret"):
                    if instruction.operation == "bra":
                        wait(self.kernel.labels[instruction.operands[0]], going)
                    wait(place, active & ~going)
                    break
                if instruction.guard and going.any():
                    self.activate(going)
                    self.execute(instruction)
                    self.activate(active)
                elif not instruction.guard and str(instruction) not in _BARRIERS:
                    self.execute(instruction)
            else:
                wait(place, active)
            warps = np.count_nonzero(active.reshape(-1, WARP).any(1))
            self.busy_lanes += (place - start) * np.count_nonzero(active)
            self.lanes += (place - start) * WARP * warps


_REDUCTIONS = {"max": np.maximum, "min": np.minimum, "add": np.add}
_BARRIERS = ("bar.sync", "bar.warp.sync", "barrier.sync")
_decoded = functools.cache(arithmetic.decode)


class _GlobalMemory:
    """Keeps a kernel within its own buffers, and notes the sectors that it touches."""

    def __init__(self, memory, bounds, tables):
        self._memory = memory
        self._starts, self._ends = np.array(sorted(bounds)).T
        self._ends = np.maximum.accumulate(self._ends)
        self.touched = np.zeros((2, len(memory) // SECTOR), bool)
        # Constant tables get addresses beyond the memory.
        self._constants = np.frombuffer(b"".join(x.ljust(256) for x in tables.values()), np.uint8)
        self._tables = {name: len(memory) + 256 * i for i, name in enumerate(tables)}

    def table(self, name):
        return self._tables[name]

    def touch(self, addresses, width, is_load):
        # LLVM widens an aligned load past the end of a buffer, and ignores the surplus.
        width = 1 if is_load else width
        low, high = addresses.min(), addresses.max() + width
        if low >= len(self._memory):
            return np.concatenate([self._memory, self._constants])
        buffer = np.searchsorted(self._starts, low, "right") - 1
        if buffer < 0 or high > self._ends[buffer]:
            # One instruction may also choose among several buffers.
            buffers = np.searchsorted(self._starts, addresses, "right") - 1
            inside = (buffers >= 0) & (addresses + width <= self._ends[buffers])
            assert inside.all(), "a kernel reaches outside its buffers"
        self.touched[int(not is_load), addresses // SECTOR] = True
        return self._memory


@np.errstate(all="ignore")
def launch(kernel, grid, block, parameters, memory, bounds, share=1):
    """`parameters` are addresses in `memory`, and `bounds` the ranges that it may touch.

    Of a large grid only the first `share` of the blocks runs, and the counts are scaled up.
    """
    guarded, total = _GlobalMemory(memory, bounds, kernel.tables), math.prod(grid)
    blocks = np.arange(min(total, max(_LEAST_BLOCKS, math.ceil(share * total))))
    at_once, busy_lanes, lanes = max(1, _THREADS_AT_ONCE // math.prod(block)), 0, 0
    for start in range(0, len(blocks), at_once):
        running = _Blocks(kernel, grid, block, blocks[start : start + at_once], parameters, guarded)
        running.run()
        busy_lanes, lanes = busy_lanes + running.busy_lanes, lanes + running.lanes
    counts = *(SECTOR * np.count_nonzero(sectors) for sectors in guarded.touched), busy_lanes, lanes
    return Traffic("", *(int(count) * total / len(blocks) for count in counts))

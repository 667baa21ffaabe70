"""Runs a compiled program: its loops, branches and copies here, and its kernels on `threads`."""

import json
import operator
import re
from typing import NamedTuple

import jax
import numpy as np

from tests.gpu.emulator import hlo, ptx, threads

_BOOKKEEPING = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast")
_BRANCHES = ("true_computation", "false_computation", "branch_computations")
_OFFSETS = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul}
_CALLS = ("condition", "body", "to_apply", *_BRANCHES)


class Buffer(NamedTuple):
    address: int
    type: hlo.ArrayType


def _flat(buffers):
    return jax.tree.leaves(buffers, is_leaf=lambda x: isinstance(x, Buffer))


class Program:
    def __init__(self, text, buffers, thunks, thunk_names, ptx_text, compiled):
        self.computations = hlo.computations(text)
        self.kernels = ptx.kernels(ptx_text)
        self.scratch_bytes = compiled.memory_analysis().temp_size_in_bytes
        # What each launch of the last call did.
        self.traffic = []
        self._addresses, self._size = hlo.addresses(buffers)
        self._launches = hlo.launches(thunks, thunk_names)
        self._results = compiled.out_tree

    def steps(self, computation=None):
        """Each kernel, copy and library call with its operands' types. Loop bodies count once."""
        types = {line.name: line.types for line in self.computations[computation]}
        for line in self.computations[computation]:
            if line.operation in ("while", "conditional", "call"):
                for name in (name for role in _CALLS for name in line.attribute(role)):
                    yield from self.steps(name)
            elif line.operation not in _BOOKKEEPING:
                yield line, [kind for name in line.operands for kind in types[name]]

    def __call__(self, *arguments, share=1):
        """With a `share` below 1, only that much of the batch is worked on: for the counts."""
        self._share = share
        # All bits set make a NaN of whatever is read before it is written.
        self._memory, self.traffic = np.full(self._size, 255, np.uint8), []
        inputs = {}
        for line in self.computations[None]:
            if line.operation == "parameter":
                inputs[int(line.arguments)] = self._buffers(line)
        for index, array in enumerate(jax.tree.leaves(arguments)):
            self._view(inputs[index])[...] = array
        result = self._run(None, inputs)
        return self._results.unflatten(self._view(buffer).copy() for buffer in _flat(result))

    def _buffers(self, line):
        def nested(nesting, place):
            if isinstance(nesting, int):
                return Buffer(self._addresses[line.name, place], line.types[nesting])
            return [nested(part, (*place, i)) for i, part in enumerate(nesting)]

        return nested(line.nesting, ())

    def _view(self, buffer):
        dtype, shape, minor_to_major = buffer.type
        strides, stride = [0] * len(shape), dtype.itemsize
        for axis in minor_to_major:
            strides[axis], stride = stride, stride * shape[axis]
        return np.ndarray(shape, dtype, self._memory, buffer.address, strides)

    def _run(self, computation, parameters):
        values = {}
        for line in self.computations[computation]:
            operands = [values[name] for name in line.operands]
            if line.operation == "parameter":
                values[line.name] = parameters[int(line.arguments)]
            else:
                values[line.name] = self._execute(line, operands)
            if line.is_root:
                root = line.name
        return values[root]

    def _execute(self, line, operands):
        match line.operation:
            case "tuple":
                return operands
            case "get-tuple-element":
                return operands[0][int(line.attribute("index")[0])]
            case "bitcast":
                return Buffer(operands[0].address, line.types[0])
            case "while":
                # XLA gives the state one place, so the body updates it there.
                while self._view(self._run(line.attribute("condition")[0], operands)):
                    self._run(line.attribute("body")[0], operands)
                return operands[0]
            case "conditional":
                branches = [name for role in _BRANCHES for name in line.attribute(role)]
                choice = self._view(operands[0])
                branch = int(~choice if choice.dtype == bool else choice)
                return self._run(branches[branch], [operands[1 + branch]])
            case "call":
                return self._run(line.attribute("to_apply")[0], operands)
        result = self._buffers(line)
        if line.operation == "constant":
            words = re.findall(r"[^{},\s]+", re.sub(r"/\*.*?\*/", "", line.arguments))
            numbers = [float({"true": 1, "false": 0}.get(word, word)) for word in words]
            self._view(result)[...] = np.reshape(numbers, result.type.shape)
        elif line.name in self._launches:
            self._launch(line, _flat([operands, result]))
        elif line.operation == "fusion" and self._copy_slice(line, operands, result):
            pass
        elif line.operation == "copy" or self._only_copies(line):
            self._view(result)[...] = self._view(operands[0]._replace(type=result.type))
            self._count_whole(line, operands, [result])
        elif line.operation == "custom-call" and "__cublas$" in line.attributes:
            self._multiply_matrices(line, operands, result[0] if line.is_tuple else result)
        else:
            raise ptx.UnknownInstruction(f"{line.name} is an unknown {line.operation} of XLA's")
        return result

    def _only_copies(self, line):
        inside = (x for name in line.attribute("calls") for x in self.computations[name])
        return {x.operation for x in inside} == {"parameter", "copy"}

    def _index(self, value):
        return value if isinstance(value, int) else int(self._view(value))

    def _copy_slice(self, line, operands, result):
        """XLA leaves a contiguous dynamic slice to memcpy. Returns whether this fusion is one."""
        inside = self.computations[line.attribute("calls")[0]]
        kinds = {x.operation for x in inside} - {
            "parameter",
            "constant",
            "bitcast",
            "copy",
            *_OFFSETS,
        }
        if kinds not in ({"dynamic-slice"}, {"dynamic-update-slice"}):
            return False
        values = {}
        for inner in inside:
            given = [values[name] for name in inner.operands]
            if inner.operation == "parameter":
                values[inner.name] = operands[int(inner.arguments)]
            elif inner.operation == "constant":
                values[inner.name] = int(inner.arguments)
            elif inner.operation in _OFFSETS:
                values[inner.name] = _OFFSETS[inner.operation](*map(self._index, given))
            elif inner.operation in ("bitcast", "copy"):
                values[inner.name] = Buffer(given[0].address, inner.types[0])
            else:
                whole, written = self._view(given[0]), Buffer(result.address, inner.types[0])
                is_update = inner.operation == "dynamic-update-slice"
                part = given[1] if is_update else written
                starts = list(map(self._index, given[1 + is_update :]))
                starts = np.clip(starts, 0, np.subtract(whole.shape, part.type.shape))
                window = tuple(map(slice, starts, starts + part.type.shape))
                self._view(written)[...] = whole if is_update else whole[window]
                if is_update:
                    self._view(written)[window] = self._view(part)
                values[inner.name] = written
                self._count_whole(line, [part], [part])
        return True

    def _launch(self, line, buffers):
        kernel, grid, block = self._launches[line.name]
        addresses = [buffer.address for buffer in buffers]
        if self.kernels[kernel].parameter_count < len(addresses):
            # A result that takes an operand's place is passed once.
            addresses = list(dict.fromkeys(addresses))
        assert self.kernels[kernel].parameter_count == len(addresses), kernel
        bounds = [(buffer.address, buffer.address + buffer.type.bytes) for buffer in buffers]
        done = threads.launch(
            self.kernels[kernel], grid, block, addresses, self._memory, bounds, self._share
        )
        self.traffic.append(done._replace(name=line.name))

    def _count_whole(self, line, operands, results):
        read, written = (sum(x.type.bytes for x in buffers) for buffers in (operands, results))
        self.traffic.append(threads.Traffic(line.name, read, written, 0, 0))

    def _multiply_matrices(self, line, operands, result):
        """cuBLAS is not in the PTX. A float32 product of NumPy's stands for it."""
        config = json.loads(line.attributes.partition("backend_config=")[2])["gemm_backend_config"]
        exact = config["precision_config"]["operand_precision"] == ["HIGHEST"] * 2
        axes = {name: list(map(int, x)) for name, x in config["dot_dimension_numbers"].items()}
        plain = config["epilogue"] == "DEFAULT" and not axes["lhs_batch_dimensions"]
        if not (exact and plain):
            raise ptx.UnknownInstruction(f"{line.name} may run in TF32, or is no plain product")
        left, right, *added = map(self._view, operands)
        summed = axes["lhs_contracting_dimensions"], axes["rhs_contracting_dimensions"]
        product = np.float32(config["alpha_real"]) * np.tensordot(left, right, summed)
        self._view(result)[...] = product + (config["beta"] * added[0] if config["beta"] else 0)
        self._count_whole(line, operands, [result])

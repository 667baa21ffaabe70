"""Compiles with JAX's CUDA plugin, which needs no device if it is told of one."""

import functools
import tempfile
from pathlib import Path

import jax
from jax.experimental import topologies

from quatjax._libraries.jax.compat import single_device_sharding
from tests.gpu.emulator.program import Program

# The published limits of the 80 GB SXM model, in the fields of XLA's GpuTargetConfigProto.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 << 30,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 << 20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "cuda_compute_capability": "{ major: 8 }",
}


@functools.cache
def _device():
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'platform_name: "CUDA" gpu_device_info {{ {fields} }} dnn_version_info {{ major: 9 }}'
    topology = topologies.get_topology_desc("a100", "cuda", target_config=config, topology="1x1x1")
    return single_device_sharding(topology.devices[0])


def compile_for_a100(function, *arguments):
    """For arguments of these shapes and types. The result is called like the function."""
    types = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_device()), arguments
    )
    # A function of its own is never found in JAX's cache, which would leave no dump.
    lowered = jax.jit(lambda *given: function(*given), keep_unused=True).lower(*types)
    with tempfile.TemporaryDirectory() as folder:
        # Choosing among Triton's matrix products would take a device to time them on.
        options = {"xla_gpu_enable_triton_gemm": False, "xla_dump_to": folder}
        options["xla_dump_large_constants"] = True
        if jax.__version_info__ >= (0, 11):
            options["xla_dump_emitter_re"] = "ptx|llvm"
        compiled = lowered.compile(options)

        def dumped(ending):
            return "\n".join(path.read_text() for path in Path(folder).glob(f"*{ending}"))

        return Program(
            dumped("gpu_after_optimizations.txt"),
            dumped("buffer-assignment.txt"),
            dumped("thunk_sequence.txt"),
            dumped("thunk_metadata.txt"),
            dumped(".ptx"),
            compiled,
        )

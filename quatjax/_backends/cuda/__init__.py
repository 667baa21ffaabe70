"""The route to NVIDIA GPUs, which JAX and PyTorch share. It names no array library but NumPy.

`program` and `source` print a kernel's graph as CUDA C++, with the help of `reuse`. `plan` lays a
call's `arrays` onto the device by a `mapping`, and `pairs` does both for the table of all pairs.
`compiler` has NVRTC compile the source, and `driver` launches it. `launches` joins these steps,
once a device has passed the `proof`.
"""

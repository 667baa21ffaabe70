"""The route to NVIDIA GPUs, which JAX and PyTorch share. It names no array library but NumPy.

`program` and `source` print a kernel's graph as CUDA C++, `plan` maps a call onto the device,
`compiler` has NVRTC compile it, and `driver` launches it. `launches` joins these steps, once a
device has passed the `proof`.
"""

"""GPU kernels for PyTorch, written out from the modes' own mathematics.

symbolic  arrays that note what is done to them, in a graph of numbers
tracing   the backend that runs a kernel's reference on those
source    writes a graph out as one Triton kernel
launch    gives that kernel its tensors
"""

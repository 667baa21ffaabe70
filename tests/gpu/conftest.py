"""`./run gpu-check` runs these tests, with JAX's CUDA plugin. `./run test` leaves them out."""

import os

assert "optimization_level" not in os.environ["XLA_FLAGS"], "run them with ./run gpu-check"
os.environ["TRITON_INTERPRET"] = "1"

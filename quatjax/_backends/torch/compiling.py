"""Importing this tells torch.compile of the steps. It loads the compiler, which takes seconds."""

import torch

from quatjax._backends.torch import STEPS

torch.compiler.allow_in_graph(STEPS)

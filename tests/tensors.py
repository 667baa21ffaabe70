"""Between NumPy arrays and tensors."""

import pytest
import torch

import quatjax as qj
from quatjax._math.operands import FIELDS

# PyTorch's own modules warn of each other.
quiet = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def tensors(*arrays):
    return [torch.tensor(x, requires_grad=x.dtype.kind == "f") for x in arrays]


def in_numpy(fit):
    return qj.Alignment(*(getattr(fit, name).detach().numpy() for name in FIELDS))


def floating(fit):
    return fit.rotation, fit.translation, fit.scale, fit.quaternion, fit.rmsd, fit.score

"""`quatjax.symmetry` on tensors, for losses over equivalent atoms.

The gradient is that of the best pairing. Up to 48 pairings are all measured on the tensors' device.
More are searched on the host, which waits for the device. torch.compile breaks its graph here.
"""

from torch import Tensor

from quatjax._backends.routes import TO_TORCH
from quatjax._backends.torch.graph_node import outside_the_graph
from quatjax._signatures.publishing import Publisher
from quatjax._signatures.symmetry import SymmetricFits
from quatjax._signatures.symmetry import Symmetry as Symmetry

__all__ = ["match", "rmsd"]

_FITS, _publish = SymmetricFits[Tensor](TO_TORCH), Publisher(__name__, outside_the_graph)
rmsd = _publish(
    _FITS.rmsd,
    """
    >>> import torch
    >>> ends = qj.symmetry.from_bonds("OCO", [(0, 1), (1, 2)])
    >>> pose = torch.tensor([[-1.0, 0, 0], [0, 1, 0], [2, 0, 0]])
    >>> print(qj.torch.symmetry.rmsd(pose.flip(0), pose, ends, fit=False))
    tensor(0.)
    """,
)
match = _publish(
    _FITS.match,
    """
    >>> import torch
    >>> ends = qj.symmetry.from_bonds("OCO", [(0, 1), (1, 2)])
    >>> pose = torch.tensor([[-1.0, 0, 0], [0, 1, 0], [2, 0, 0]])
    >>> print(qj.torch.symmetry.match(pose.flip(0), pose, ends))
    tensor([2, 1, 0])
    """,
)

"""`quatjax.scores` on tensors, with the same arguments. The search runs on the host.

>>> import torch
>>> target = torch.tensor(np.random.default_rng(0).normal(size=(100, 3)).cumsum(0))
>>> mobile = target + 50 * (torch.arange(100) >= 80)[:, None]
>>> print(f"{qj.torch.scores.tm_score(mobile, target).score:.2f}")
0.80
"""

from torch import Tensor

from quatjax._backends.routes import TO_TORCH
from quatjax._backends.torch.graph_node import on_the_host, outside_the_graph
from quatjax._signatures.publishing import Publisher
from quatjax._signatures.scores import Scored as Scored
from quatjax._signatures.scores import Scores

__all__ = ["consensus", "gdt", "tm_score"]

_SCORES = Scores[Tensor](TO_TORCH)
_publish = Publisher(__name__, lambda method: outside_the_graph(on_the_host(method)))
tm_score = _publish(_SCORES.tm_score)
gdt = _publish(_SCORES.gdt)
consensus = _publish(_SCORES.consensus)

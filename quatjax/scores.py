"""Fits that ignore what does not fit: the TM-score, GDT, and the consensus of mostly wrong pairs.

Each function takes `(..., N, 3)` points that already correspond, and an optional `mask` of the
points that take part. NumPy input gives NumPy arrays, and JAX input gives JAX arrays, also under
`jit` and `vmap`. An item that is not finite scores NaN. Each result comes from a deterministic
search, and is the score that the returned fit really gives.
"""

from quatjax._backends.routes import LIKE_THE_INPUT
from quatjax._math.arrays import Array
from quatjax._signatures.publishing import Publisher
from quatjax._signatures.scores import Scored, Scores

__all__ = ["Scored", "consensus", "gdt", "tm_score"]

_SCORES, _publish = Scores[Array](LIKE_THE_INPUT), Publisher(__name__)
tm_score = _publish(_SCORES.tm_score)
gdt = _publish(_SCORES.gdt)
consensus = _publish(_SCORES.consensus)

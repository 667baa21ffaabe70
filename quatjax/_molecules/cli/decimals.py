"""Writes columns of numbers as `repr` would, but with array operations.

With `repr`, the table of a long run of few atoms takes longer than reading and fitting the frames.
"""

import numpy as np

_TRIPLES = np.array([list(b"%03d" % x) for x in range(1000)], np.uint8)
# Outside this range, `repr` uses an exponent, or a float has too few digits.
_LEAST, _MOST = 1e-4, 1e9


def _digits(numbers: np.ndarray, triples: int) -> np.ndarray:
    powers = (1000**k for k in reversed(range(triples)))
    return np.concatenate([_TRIPLES.take(numbers // x % 1000, 0) for x in powers], 1)


def padded(texts: list[str]) -> np.ndarray:
    """Gives a row of bytes for each text, filled up with zeros."""
    return np.array([x.encode() for x in texts], "S").view(np.uint8).reshape(len(texts), -1)


def cells(values: np.ndarray) -> np.ndarray:
    """Gives a row of bytes for each value, in which zeros are gaps.

    Floats have six places or fewer.
    """
    is_plain = ~np.signbit(values) & ((values >= _LEAST) | (values == 0)) & (values < _MOST)
    millionths = (np.where(is_plain, values, 0) * 1e6).round().astype(np.int64)
    whole, fraction = (x.astype(np.int32) for x in np.divmod(millionths, 1_000_000))
    text = _digits(whole, -(-len(str(whole.max())) // 3))
    for place in range(text.shape[1] - 1):
        text[:, place] *= whole >= 10 ** (text.shape[1] - 1 - place)
    if values.dtype.kind == "f":
        places = _digits(fraction, 2)
        is_needed = np.zeros(len(values), bool)
        for place in range(5, 0, -1):
            is_needed |= places[:, place] != ord("0")
            places[:, place] *= is_needed
        text = np.concatenate([text, np.full((len(text), 1), ord("."), np.uint8), places], 1)
    if not is_plain.all():
        distinct, which = np.unique(values[~is_plain], return_inverse=True)
        others = padded(list(map(repr, distinct.tolist())))[which]
        text = np.pad(text * is_plain[:, None], ((0, 0), (0, others.shape[1])))
        text[~is_plain, -others.shape[1] :] = others
    return text

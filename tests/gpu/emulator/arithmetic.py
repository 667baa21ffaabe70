"""The instructions that only compute, as NumPy functions.

`decode` gives an instruction's function, and the type in which it reads each operand. Whatever
it does not know exactly, modifiers included, is an error.
"""

import numpy as np

from tests.gpu.emulator.ptx import UnknownInstruction

TYPES = {"pred": np.dtype(bool), "f32": np.dtype("f4"), "f64": np.dtype("f8")}
TYPES |= {
    f"{letter}{8 * size}": np.dtype(f"{kind}{size}")
    for letter, kind in ("bu", "uu", "si")
    for size in (1, 2, 4, 8)
}
F32, U32, PREDICATE = TYPES["f32"], TYPES["u32"], TYPES["pred"]


def _ulps(count):
    return lambda exact: count * np.spacing(np.abs(exact).astype(F32))


def _relative(exponent):
    return lambda exact: 2.0**exponent * np.abs(exact)


# The exact function, and the largest error that NVIDIA's description of PTX allows.
_APPROXIMATIONS = {
    "div.full": (np.divide, _ulps(2)),
    "rcp.approx": (np.reciprocal, _ulps(1)),
    "sqrt.approx": (np.sqrt, _relative(-23)),
    "rsqrt.approx": (lambda x: 1 / np.sqrt(x), _relative(-22.9)),
    "ex2.approx": (np.exp2, _ulps(2)),
}


def _at_its_worst(exact_function, largest_error):
    """As far off as it may be. The operands decide the direction, so that equal ones agree."""

    def approximate(*operands):
        exact = exact_function(*(x.astype(np.float64) for x in operands))
        key = sum(
            (x.view(U32) + U32.type(i)) * U32.type(0x9E3779B1) for i, x in enumerate(operands)
        )
        key = (key ^ key >> 15) * U32.type(0x85EBCA6B)
        bound, nearest = largest_error(exact), exact.astype(F32)
        worst = (exact + np.where(key >> 31, bound, -bound)).astype(F32)
        worst = np.where(np.abs(worst - exact) > bound, np.nextafter(worst, nearest), worst)
        return np.where(np.isfinite(nearest) & (nearest != 0), worst, nearest)

    return approximate


def _fused_multiply_add(a, b, c):
    # The product is exact in float64. The sum rounds twice, which shows once in 2²⁹ cases.
    return (a.astype(np.float64) * b + c).astype(F32)


def _flushing(function):
    """Subnormal operands and results count as 0."""

    def flushed(x):
        return np.where(np.abs(x) < np.finfo(F32).tiny, 0 * x, x)

    return lambda *operands: flushed(function(*map(flushed, operands)))


# Without ".rn", ptxas may contract a product and a sum, so the PTX would not settle the result.
_REAL = {
    "add.rn": np.add,
    "sub.rn": np.subtract,
    "mul.rn": np.multiply,
    "div.rn": np.divide,
    "rcp.rn": np.reciprocal,
    "sqrt.rn": np.sqrt,
    "abs": np.abs,
    "neg": np.negative,
    "max": np.fmax,
    "min": np.fmin,
    "max.NaN": np.maximum,
    "min.NaN": np.minimum,
    "copysign": lambda sign, magnitude: np.copysign(magnitude, sign),
}
_SINGLE = {"fma.rn": _fused_multiply_add}
_SINGLE |= {name: _at_its_worst(*entry) for name, entry in _APPROXIMATIONS.items()}
_SINGLE |= {f"{name}.ftz": _flushing(function) for name, function in (_REAL | _SINGLE).items()}
_INTEGER = {
    "add": np.add,
    "sub": np.subtract,
    "mul.lo": np.multiply,
    "mad.lo": lambda a, b, c: a * b + c,
    "div": lambda a, b: (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "abs": np.abs,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
}
_ORDERED = {
    "eq": np.equal,
    "ne": lambda a, b: (a < b) | (a > b),
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
_TO_INTEGER = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}


def _wider(dtype):
    return np.dtype(f"{dtype.kind}{2 * dtype.itemsize}")


def _high_product(a, b):
    wide = object if a.itemsize == 8 else _wider(a.dtype)
    return (a.astype(wide) * b.astype(wide) >> 8 * a.itemsize).astype(a.dtype)


def _permute_bytes(a, b, selectors):
    pool = a.astype(np.uint64) | b.astype(np.uint64) << 32
    result = 0
    for place in range(4):
        selector = selectors >> 4 * place
        byte = (pool >> 8 * (selector & 7) & 255).astype(U32)
        result = result | np.where(selector & 8, 255 * (byte >> 7), byte) << 8 * place
    return result


def _funnel_shift_left(low, high, count):
    joined = high.astype(np.uint64) << 32 | low
    return (joined << (count & 31) >> 32).astype(U32)


def _bit_field(a, start, length):
    spare = (8 * a.itemsize - length).astype(a.dtype)
    return a << spare - start.astype(a.dtype) >> spare


def _comparison(test, join=None):
    def unordered(a, b):
        return (a != a) | (b != b)

    tests = _ORDERED | {"nan": unordered, "num": lambda a, b: ~unordered(a, b)}
    tests |= {f"{n}u": lambda a, b, f=f: f(a, b) | unordered(a, b) for n, f in _ORDERED.items()}
    compare = tests[test]
    if join is None:
        return compare
    combine = _INTEGER[join]
    return lambda a, b, other: combine(compare(a, b), other)


def _conversion(rounding, target, source):
    if rounding in _TO_INTEGER and target.kind == "f":
        return _TO_INTEGER[rounding]
    if rounding in _TO_INTEGER:
        limits, whole = np.iinfo(target), _TO_INTEGER[rounding]
        return lambda x: (
            np.nan_to_num(whole(x), nan=0).astype(float).clip(limits.min, limits.max).astype(target)
        )
    rounds = target.kind == "f" and (source.kind != "f" or source.itemsize > target.itemsize)
    if rounding != ("rn" if rounds else ""):
        raise KeyError(rounding)
    return lambda x: x.astype(target)


def _decode(instruction):
    *options, last = instruction.modifiers
    name, dtype = ".".join((instruction.operation, *options)), TYPES[last]
    alike = [dtype] * (len(instruction.operands) - 1)
    match instruction.operation:
        case "setp":
            return _comparison(*options), [dtype, dtype, PREDICATE][: len(alike)]
        case "cvt":
            return _conversion(".".join(options[:-1]), TYPES[options[-1]], dtype), alike
    special = {
        "selp": (lambda a, b, condition: np.where(condition, a, b), [dtype, dtype, PREDICATE]),
        "shl": (lambda a, count: a << count.astype(dtype), [dtype, U32]),
        "shr": (lambda a, count: a >> count.astype(dtype), [dtype, U32]),
        "bfe": (_bit_field, [dtype, U32, U32]),
        "prmt": (_permute_bytes, alike),
        "shf.l.wrap": (_funnel_shift_left, alike),
        "mul.hi": (_high_product, alike),
    }
    if name in ("mul.wide", "mad.wide"):
        wide = _wider(dtype)
        return (lambda a, b, c=0: a.astype(wide) * b + c), [dtype, dtype, wide][: len(alike)]
    if name in special:
        return special[name]
    return (_INTEGER if dtype.kind != "f" else _REAL | _SINGLE if dtype == F32 else _REAL)[
        name
    ], alike


def decode(instruction):
    try:
        return _decode(instruction)
    except (KeyError, TypeError, ValueError):
        raise UnknownInstruction(str(instruction)) from None

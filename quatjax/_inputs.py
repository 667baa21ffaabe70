"""The one place that checks what callers pass in. It reads shapes, types and weights only."""

import functools
import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._kernels.borrowing import dense
from quatjax._kernels.seam import with_rank

ArrayLike = jax.typing.ArrayLike | Sequence[Any]
Shape = tuple[int, ...]

_WORKING_TYPES = {np.dtype(np.float32), np.dtype(np.float64)}
_POINT_OPTIONS = ("center", "scale", "reflection")
_OPTIONS = {
    "2d": _POINT_OPTIONS,
    "3d": _POINT_OPTIONS,
    "4d": _POINT_OPTIONS,
    "qfa": ("measure", "restarts"),
    "qfa4d": ("measure",),
    "combined": ("t", "sigma", "blend"),
}
_MEASURES = {"qfa": ("matrix", "chord", "geodesic", "median"), "qfa4d": ("matrix", "chord")}
# The shapes that one point or frame may have.
_FORMS: dict[str, tuple[Shape, ...]] = {
    "2d": ((2,),),
    "3d": ((3,),),
    "4d": ((4,),),
    "qfa": ((4,), (3, 3)),
    "qfa4d": ((2, 4), (4, 4)),
}


class Problem(NamedTuple):
    """The arrays of a fit. "combined" keeps its points in `mobile` and `target`."""

    mobile: Any  # None for a mean of frames
    target: Any
    weights: Any = None
    mask: Any = None
    mobile_frames: Any = None
    target_frames: Any = None
    t: Any = None
    sigma: Any = None


class Options(NamedTuple):
    """Everything about a fit that is fixed at compile time."""

    mode: str
    center: bool = True
    scale: bool = False
    reflection: bool = False
    measure: str = "matrix"
    restarts: int = 0
    blend: str = "eigen"


_DEFAULTS = {mode: Options(mode) for mode in _OPTIONS}


def _as_array(name: str, value: Any) -> Any:
    if type(value) is np.ndarray or isinstance(value, Array):
        return value
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array; expected a plain array, with its mask in `mask`"
        )
    try:
        if isinstance(value, list | tuple):
            try:
                return np.asarray(value)
            except jax.errors.TracerArrayConversionError:
                return jnp.asarray(value)
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; expected a rectangular array") from error


def numbers(name: str, value: Any, like: Any = None) -> Any:
    """`value` as a real NumPy or JAX array. Python floats take the precision of `like`."""
    if type(value) is np.ndarray and value.dtype in _WORKING_TYPES:
        return value
    array = _as_array(name, value)
    dtype = array.dtype
    if dtype not in _WORKING_TYPES:
        if not (jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)):
            came = "None" if value is None else f"of type {dtype}"
            raise TypeError(f"{name} is {came}; expected real numbers")
        if isinstance(array, np.ndarray):
            # Here rather than in JAX, which would wrap large integers and refuse odd byte orders.
            array = array.astype(
                np.float64 if dtype.kind == "f" and dtype.itemsize > 4 else np.float32
            )
    if hasattr(like, "dtype") and not hasattr(value, "dtype"):
        return np.asarray(value, working_dtype(like)) if isinstance(array, np.ndarray) else array
    return array


def working_dtype(*arrays: Any) -> Any:
    wide = any(x is not None and x.dtype.kind == "f" and x.dtype.itemsize > 4 for x in arrays)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def cast(operand: Any, dtype: Any) -> Any:
    if operand is None or operand.dtype == dtype:
        return operand
    return dense(operand).astype(dtype)


def item_ranks(problem: Problem, mode: str) -> list[int]:
    """For each array, the number of trailing axes that belong to one item."""
    modes = ["3d" if mode == "combined" else mode] * 2 + ["qfa"] * 2
    sets = (problem.mobile, problem.target, problem.mobile_frames, problem.target_frames)
    ranks = [
        0 if x is None else 1 + len(_form_of(x.shape, _FORMS[m], 1) or ())
        for x, m in zip(sets, modes)
    ]
    return [*ranks[:2], 1, 1, *ranks[2:], 0, 0]


def harmonised(problem: Problem, mode: str) -> Problem:
    """With one number of batch axes, and in one precision: that of the data, not the weights."""
    dtype = working_dtype(
        problem.mobile, problem.target, problem.mobile_frames, problem.target_frames
    )
    ranks = item_ranks(problem, mode)
    rank = max(x.ndim - r for x, r in zip(problem, ranks) if x is not None)
    padded = Problem(*(with_rank(x, rank + r) for x, r in zip(problem, ranks)))
    return Problem(*(x if x is padded.mask else cast(x, dtype) for x in padded))


def _describe(forms: Sequence[Shape], prefix: str) -> str:
    return " or ".join(f"({prefix}{', '.join(map(str, form))})" for form in forms)


def _form_of(shape: Shape, forms: Sequence[Shape], leading: int) -> Shape | None:
    for form in forms:
        if len(shape) >= len(form) + leading and shape[len(shape) - len(form) :] == form:
            return form
    return None


def shaped(name: str, value: Any, *forms: Shape, like: Any = None) -> Array:
    """`value` in its working precision, if its shape ends in one of `forms`."""
    array = numbers(name, value, like)
    if forms and _form_of(array.shape, forms, 0) is None:
        raise ValueError(f"{name} has shape {array.shape}; expected {_describe(forms, '..., ')}")
    return cast(array, working_dtype(array))


def broadcast(batches: dict[str, Shape]) -> None:
    distinct = set(batches.values()) - {()}
    try:
        if len(distinct) > 1:
            np.broadcast_shapes(*distinct)
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in batches.items())
        raise ValueError(f"the batch shapes do not broadcast: {listed}") from None


def broadcastable(forms: dict[str, Shape], values: Sequence[Any]) -> list[Any]:
    """The named `values`, if each ends in its form and their batch shapes broadcast."""
    like = next(
        (x for x, form in zip(values, forms.values()) if form and hasattr(x, "dtype")), None
    )
    arrays = [shaped(name, x, form, like=like) for (name, form), x in zip(forms.items(), values)]
    broadcast(
        {name: x.shape[: x.ndim - len(form)] for (name, form), x in zip(forms.items(), arrays)}
    )
    return arrays


def point_mode(mobile: Any) -> str:
    shape = numbers("mobile", mobile).shape
    if len(shape) < 2 or shape[-1] not in (2, 3, 4):
        raise ValueError(f"mobile has shape {shape}; expected (..., N, D) with D = 2, 3 or 4")
    return f"{shape[-1]}d"


def _set_shape(name: str, shape: Shape, mode: str) -> Shape:
    """The batch shape followed by N."""
    form = _form_of(shape, _FORMS[mode], 1)
    if form is None:
        others = [repr(other) for other, forms in _FORMS.items() if _form_of(shape, forms, 1)]
        hint = f". That shape suits mode {' or '.join(others)}" if others else ""
        expected = _describe(_FORMS[mode], "..., N, ")
        raise ValueError(f"{name} has shape {shape}; mode {mode!r} expects {expected}{hint}")
    return shape[: -len(form)]


def _require(name: str, array: Any, low: float, high: float, expected: str) -> None:
    """Checks a range where the values are known. NaN passes, and spoils only its own item."""
    if isinstance(array, jax.core.Tracer) or array.size == 0:
        return
    if isinstance(array, np.ndarray):
        if (low, high) == (0, _LARGEST) and array.dtype.kind == "f":
            # In one pass: as unsigned integers, just the finite numbers >= 0 lie below infinity.
            bits = f"u{array.itemsize}"
            if array.view(bits).max() < np.array(np.inf, array.dtype).view(bits):
                return
        extremes = np.fmin.reduce(array, None), np.fmax.reduce(array, None)
    else:
        with jax.ensure_compile_time_eval():
            extremes = jnp.nanmin(array), jnp.nanmax(array)
    for value in map(float, extremes):
        if value < low or value > high:
            raise ValueError(f"{name} holds {value}; expected {expected}")


_LARGEST = float(np.finfo(np.float64).max)
_MANY_WEIGHTS = 1 << 20


@jax.jit
def _all_finite(values: Array) -> Array:
    return jnp.isfinite(values).all()


def weight_range(weights: Any, mask: Any, rmsd: Array | None = None) -> None:
    """A bad weight makes its item NaN, so a finite `rmsd` spares a pass over many weights."""
    if weights is None or isinstance(mask, jax.core.Tracer):
        return
    known = rmsd is not None and rmsd.size and not isinstance(rmsd, jax.core.Tracer)
    if known and weights.size >= _MANY_WEIGHTS and _all_finite(rmsd):
        return
    check = functools.partial(
        _require, "weights", low=0, high=_LARGEST, expected="finite numbers >= 0"
    )
    try:
        check(weights)
    except ValueError:
        if mask is None:
            raise
        # Masked-out entries may hold anything.
        with jax.ensure_compile_time_eval():
            check(jnp.where(mask, weights, 0))


def _weighting(
    weights: Any, mask: Any, shapes: dict[str, Shape], range_later: bool = False
) -> tuple[Any, Any]:
    """Checks that all sets have one length N and one batch shape, weights and mask included."""
    if weights is not None:
        weights = numbers("weights", weights)
        shapes["weights"] = weights.shape
    if mask is not None:
        mask = _as_array("mask", mask)
        if mask.dtype != bool:
            raise TypeError(f"mask is of type {mask.dtype}; expected booleans, not indices")
        shapes["mask"] = mask.shape
    first = next(iter(shapes))
    length = shapes[first][-1]
    if length == 0:
        raise ValueError(f"{first} has N = 0; expected at least one point or frame")
    for name, shape in shapes.items():
        if shape[-1:] != (length,):
            came = f"has N = {shape[-1]}" if shape else "is a scalar"
            raise ValueError(f"{name} {came}; expected N = {length}, as in {first}")
    if len(set(shapes.values())) > 1:
        broadcast({name: shape[:-1] for name, shape in shapes.items()})
    if not range_later:
        weight_range(weights, mask)
    return weights, mask


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        came = repr(value) if isinstance(value, str) else f"of type {type(value).__name__}"
        raise ValueError(f"{name} is {came}; expected one of {', '.join(map(repr, allowed))}")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(
            f"{name} is of type {type(value).__name__}; expected True or False, not traced"
        )
    return bool(value)


def count(name: str, value: Any, least: int) -> int:
    try:
        value = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} is of type {type(value).__name__}; expected an integer") from None
    if value < least:
        raise ValueError(f"{name} is {value}; expected at least {least}")
    return value


def positive(name: str, value: Any) -> Any:
    array = numbers(name, value)
    if array.shape:
        raise ValueError(f"{name} has shape {array.shape}; expected a single number")
    _require(name, array, float(np.finfo(np.float64).tiny), _LARGEST, "a finite number > 0")
    return array


def _options(mode: Any, given: dict[str, Any]) -> Options:
    choice("mode", mode, _OPTIONS)
    if not given:
        return _DEFAULTS[mode]
    checks: dict[str, Callable[[str, Any], Any]] = {
        "measure": lambda name, value: choice(name, value, _MEASURES[mode]),
        "blend": lambda name, value: choice(name, value, ("eigen", "slerp")),
        "restarts": functools.partial(count, least=0),
    }
    static: dict[str, Any] = {}
    for name, value in given.items():
        if name not in _OPTIONS[mode]:
            known = ", ".join(_OPTIONS[mode])
            raise TypeError(f"mode {mode!r} has no option {name!r}; its options are {known}")
        if name not in ("t", "sigma"):
            static[name] = checks.get(name, flag)(name, value)
    options = Options(mode, **static)
    if options.restarts and options.measure not in ("geodesic", "median"):
        raise ValueError(f"restarts needs measure 'geodesic' or 'median', not {options.measure!r}")
    return options


def _combined(mobile: Any, target: Any, weights: Any, mask: Any, given: dict[str, Any]) -> Problem:
    arrays, shapes = [], {}
    for name, pair in (("mobile", mobile), ("target", target)):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"{name} is of type {type(pair).__name__}; expected a tuple (points, frames)"
            )
        for part, value, mode in zip(("points", "frames"), pair, ("3d", "qfa")):
            arrays.append(numbers(f"{name} {part}", value))
            shapes[f"{name} {part}"] = _set_shape(f"{name} {part}", arrays[-1].shape, mode)
    weights, mask = _weighting(weights, mask, shapes)
    t, sigma = numbers("t", given.get("t", 0.5)), numbers("sigma", given.get("sigma", 1.0))
    _require("t", t, 0, 1, "a number from 0 to 1")
    _require("sigma", sigma, 0, _LARGEST, "a finite number >= 0")
    broadcast(
        {name: shape[:-1] for name, shape in shapes.items()} | {"t": t.shape, "sigma": sigma.shape}
    )
    return Problem(arrays[0], arrays[2], weights, mask, arrays[1], arrays[3], t, sigma)


@functools.lru_cache(256)
def _pair_shapes(mobile: Shape, target: Shape, mode: str) -> dict[str, Shape]:
    """Cached, because these checks would be a fifth of the time of a small call."""
    shapes = {
        "mobile": _set_shape("mobile", mobile, mode),
        "target": _set_shape("target", target, mode),
    }
    _weighting(None, None, shapes)
    return shapes


def fit(
    mobile: Any,
    target: Any,
    mode: Any,
    weights: Any,
    mask: Any,
    given: dict[str, Any],
    range_later: bool = False,
) -> tuple[Problem, Options]:
    """With `range_later` the caller must call `weight_range`."""
    options = _options(mode, given)
    if mode == "combined":
        return _combined(mobile, target, weights, mask, given), options
    x, y = numbers("mobile", mobile, target), numbers("target", target, mobile)
    shapes = _pair_shapes(x.shape, y.shape, mode)
    if weights is None and mask is None:
        return Problem(x, y), options
    return Problem(x, y, *_weighting(weights, mask, dict(shapes), range_later)), options


def mean(
    frames: Any, mode: Any, weights: Any, mask: Any, given: dict[str, Any]
) -> tuple[Problem, Options]:
    choice("mode", mode, tuple(_MEASURES))
    frames = numbers("frames", frames)
    shapes = {"frames": _set_shape("frames", frames.shape, mode)}
    return Problem(None, frames, *_weighting(weights, mask, shapes)), _options(mode, given)


def trajectories(weights: Any, mask: Any, **named: Any) -> list[Any]:
    """Arrays of shape (frames, N, 3), followed by the weights and mask that all frames share."""
    arrays = {name: numbers(name, value) for name, value in named.items()}
    for name, array in arrays.items():
        if array.ndim != 3 or array.shape[-1] != 3:
            raise ValueError(f"{name} has shape {array.shape}; expected (frames, N, 3)")
    shapes = {name: array.shape[1:2] for name, array in arrays.items()}
    weights, mask = _weighting(weights, mask, shapes)
    for name in ("weights", "mask"):
        if len(shapes.get(name, ())) > 1:
            raise ValueError(
                f"{name} has shape {shapes[name]}; expected (N,), shared by all frames"
            )
    return [*arrays.values(), weights, mask]


def ensemble(frames: Any, weights: Any, mask: Any) -> list[Any]:
    arrays = trajectories(weights, mask, frames=frames)
    if not len(arrays[0]):
        raise ValueError(f"frames has shape {arrays[0].shape}; expected at least one frame")
    return arrays


def can_stream(frames: Any, *others: Any) -> bool:
    """Whether `frames` is on disk and nothing that goes with it is being traced."""
    traced = any(isinstance(x, jax.core.Tracer) for x in others)
    return (
        isinstance(frames, np.memmap)
        and not traced
        and not isinstance(jnp.zeros(()), jax.core.Tracer)
    )


def reference(name: str, value: Any, weights: Any, mask: Any) -> list[Any]:
    """An (N, 3) structure, followed by its weights and mask."""
    array = shaped(name, value)
    if array.ndim != 2 or array.shape[-1] != 3:
        raise ValueError(f"{name} has shape {array.shape}; expected (N, 3)")
    return [array, *trajectories(weights, mask, **{name: array[None]})[1:]]


def repeatable(source: Any) -> None:
    if isinstance(source, Iterator):
        raise TypeError(
            "source is an iterator, which can be read only once; expected an array, a list of "
            "chunks, or a function that returns the chunks anew"
        )


def chunks(source: Any) -> Iterator[Any]:
    """The chunks of `source` that hold frames, unconverted, if all have the same atoms."""
    if not isinstance(source, Iterable):
        raise TypeError(f"source is of type {type(source).__name__}; expected an array or chunks")
    frame = None
    for index, value in enumerate(source):
        name = f"chunk {index} of source"
        chunk = _as_array(name, value)
        numbers(name, np.empty(0, chunk.dtype))
        if chunk.ndim != 3 or chunk.shape[1:] != (frame or (chunk.shape[1] or 1, 3)):
            expected = f"(frames, {frame[0] if frame else 'N'}, 3)"
            raise ValueError(f"{name} has shape {chunk.shape}; expected {expected}")
        frame = chunk.shape[1:]
        if len(chunk):
            yield chunk


def structure(name: str, value: Any, frames: Any) -> Any:
    """One (N, 3) structure with the atoms of `frames`."""
    array = numbers(name, value, like=frames)
    if array.shape != frames.shape[1:]:
        raise ValueError(
            f"{name} has shape {array.shape}; expected {frames.shape[1:]}, like a frame"
        )
    return array


def points_to_move(points: Any, rotation: Array) -> Any:
    points, dimension = numbers("points", points, like=rotation), rotation.shape[-1]
    if points.shape[-1:] != (dimension,):
        raise ValueError(f"points has shape {points.shape}; expected (..., M, {dimension})")
    broadcast({"the fit": rotation.shape[:-2], "points": points.shape[:-2]})
    return points


def frames_to_turn(frames: Any, rotation: Array) -> Any:
    frames = numbers("frames", frames, like=rotation)
    forms = {2: ((2, 2),), 3: _FORMS["qfa"], 4: _FORMS["qfa4d"]}[rotation.shape[-1]]
    form = _form_of(frames.shape, forms, 1)
    if form is None:
        raise ValueError(
            f"frames has shape {frames.shape}; expected {_describe(forms, '..., M, ')}"
        )
    broadcast({"the fit": rotation.shape[:-2], "frames": frames.shape[: -1 - len(form)]})
    return frames


def drawable(**named: Any) -> list[np.ndarray]:
    arrays = [np.asarray(numbers(name, value)) for name, value in named.items()]
    for name, array in zip(named, arrays):
        if array.shape[1:] not in ((2,), (3,)):
            raise ValueError(f"{name} has shape {array.shape}; expected one set, (N, 2) or (N, 3)")
    return arrays

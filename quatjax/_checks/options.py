"""Checks modes, flags and other choices."""

import functools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import SupportsIndex, cast

import numpy as np

from quatjax._modes.mode import RAGGED_OPTIONS, Mode, Options
from quatjax._modes.points.fit import SYMMETRIC
from quatjax._modes.points.robust import LOSSES


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        came = repr(value) if isinstance(value, str) else f"of type {type(value).__name__}"
        listed = ", ".join(map(repr, allowed))
        # In RoMa and pytorch3d the weights come third.
        hint = ". For weights, pass weights=" * (name == "mode" and hasattr(value, "shape"))
        raise ValueError(f"{name} is {came}; expected one of {listed}{hint}")
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(
            f"{name} is of type {type(value).__name__}; expected True or False, not traced"
        )
    return bool(value)


def count(name: str, value: object, least: int) -> int:
    try:
        number = operator.index(cast(SupportsIndex, value))
    except TypeError:
        raise TypeError(f"{name} is of type {type(value).__name__}; expected an integer") from None
    if number < least:
        raise ValueError(f"{name} is {number}; expected at least {least}")
    return number


def _scale(name: str, value: object) -> int:
    if not isinstance(value, str):
        return flag(name, value)
    if value != "symmetric":
        raise ValueError(f"{name} is {value!r}; expected True, False or 'symmetric'")
    return SYMMETRIC


def _loss(name: str, value: object) -> str | None:
    return None if value is None else choice(name, value, LOSSES)


def _require_robust_options(options: Options, loss_scale: object) -> None:
    if options.loss is None:
        if loss_scale is not None:
            raise TypeError("loss_scale needs a loss, which is 'huber' or 'cauchy'")
    elif loss_scale is None:
        raise TypeError(
            f"loss={options.loss!r} needs loss_scale, the distance beyond which a point counts less"
        )
    elif options.reflection or options.scale == SYMMETRIC:
        other = "reflection=True" if options.reflection else "scale='symmetric'"
        raise ValueError(f"loss={options.loss!r} cannot be combined with {other}")


def mode_options(mode: Mode, given: Mapping[str, object]) -> Options:
    options = Options(mode)
    if not given:
        return options
    checks: dict[str, Callable[[str, object], object]] = {
        "measure": functools.partial(choice, allowed=mode.measures),
        "blend": functools.partial(choice, allowed=("eigen", "slerp")),
        "restarts": functools.partial(count, least=0),
        "scale": _scale,
        "loss": _loss,
    }
    for name, value in given.items():
        if name not in (*mode.option_names, *RAGGED_OPTIONS):
            known = ", ".join((*mode.option_names, *RAGGED_OPTIONS))
            raise TypeError(f"mode {mode.name!r} has no option {name!r}; its options are {known}")
        # The other options are arrays, so they travel with the operands.
        if name in Options._fields:
            checked: dict = {name: checks.get(name, flag)(name, value)}
            options = options._replace(**checked)
    if options.restarts and options.measure not in ("geodesic", "median"):
        raise ValueError(f"restarts needs measure 'geodesic' or 'median', not {options.measure!r}")
    _require_robust_options(options, given.get("loss_scale"))
    return options


def for_rmsd(options: Options, fit: object, squared: object) -> Options:
    if fit is True and squared is False:
        return options
    return options._replace(fit=flag("fit", fit), squared=flag("squared", squared))

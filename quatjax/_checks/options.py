"""Checks modes, flags and other choices."""

import functools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import SupportsIndex, cast

import numpy as np

from quatjax._modes.mode import Mode, Options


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


def mode_options(mode: Mode, given: Mapping[str, object]) -> Options:
    options = Options(mode)
    if not given:
        return options
    checks: dict[str, Callable[[str, object], object]] = {
        "measure": functools.partial(choice, allowed=mode.measures),
        "blend": functools.partial(choice, allowed=("eigen", "slerp")),
        "restarts": functools.partial(count, least=0),
    }
    for name, value in given.items():
        if name not in mode.option_names:
            known = ", ".join(mode.option_names)
            raise TypeError(f"mode {mode.name!r} has no option {name!r}; its options are {known}")
        # The other options are arrays, so they travel with the operands.
        if name in Options._fields:
            checked: dict = {name: checks.get(name, flag)(name, value)}
            options = options._replace(**checked)
    if options.restarts and options.measure not in ("geodesic", "median"):
        raise ValueError(f"restarts needs measure 'geodesic' or 'median', not {options.measure!r}")
    return options


def for_rmsd(options: Options, fit: object, squared: object) -> Options:
    if fit is True and squared is False:
        return options
    return options._replace(fit=flag("fit", fit), squared=flag("squared", squared))

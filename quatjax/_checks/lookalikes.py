"""Refuses objects that NumPy would take for arrays, and then misread or never finish reading."""

import sys

# An object that has one of these attributes holds coordinates, and the refusal names it.
_COORDINATES = ("xyz", "positions", "atoms.positions", "coord")
_ARRAY_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__")
_MOST_AXES = 8


def is_rotation(value: object) -> bool:
    """Recognises SciPy's Rotation and JAX's port, a named tuple of scalar-last quaternions."""
    modules = map(sys.modules.get, ("scipy.spatial.transform", "jax.scipy.spatial.transform"))
    return any(isinstance(value, getattr(module, "Rotation", ())) for module in modules)


def is_rigid_transform(value: object) -> bool:
    module = sys.modules.get("scipy.spatial.transform")
    return isinstance(value, getattr(module, "RigidTransform", ()))


def is_dask_array(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def _remedy(name: str, value: object) -> str:
    attributes = {*dir(type(value)), *getattr(value, "__dict__", ())}
    return next((f"pass {name}.{x}" for x in _COORDINATES if x.split(".")[0] in attributes), "")


def _is_plain(value: object) -> bool:
    is_array = any(hasattr(type(value), protocol) for protocol in _ARRAY_PROTOCOLS)
    return is_array or isinstance(value, int | float | complex | str | bytes | memoryview | None)


def require_numbers(name: str, value: object) -> None:
    """Follows the first entries of nested sequences, which must end in numbers or in an array."""
    described, entry = (name, value), value
    for depth in range(_MOST_AXES):
        if is_rotation(entry):
            raise TypeError(
                f"{name}{'[0]' * depth} is a SciPy Rotation, which stands for 3D frames; use mode "
                f"'qfa', or pass {name}{'[0]' * depth}.as_matrix()"
            )
        if is_rigid_transform(entry):
            raise TypeError(
                f"{name} is a SciPy RigidTransform; pass {name}.translation as points, or "
                f"{name}.rotation as frames"
            )
        if _is_plain(entry):
            return
        # A record of one array, such as another library's rotation, is no batch of one.
        if len(getattr(entry, "_fields", ())) == 1:
            break
        try:
            if not len(entry):  # type: ignore[arg-type]
                return
            is_list, entry = isinstance(entry, list | tuple), entry[0]  # type: ignore[index]
        except (TypeError, LookupError):
            if hasattr(entry, "__float__") or not _remedy(*described):
                return
            break
        described = (f"{described[0]}[0]", entry) if is_list else described
    else:
        if isinstance(described[1], list | tuple) or _is_plain(described[1]):
            return
    raise TypeError(
        f"{described[0]} is of type {type(described[1]).__name__}, which is no array; "
        + (_remedy(*described) or "pass its numbers as an array")
    )

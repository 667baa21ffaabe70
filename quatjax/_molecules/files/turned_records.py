"""Moves a file's assembly operators and anisotropic B-factors along with its atoms.

Under the motion T, an operator M becomes T M T⁻¹, and a tensor U becomes R U Rᵀ. Records that serve
several models with different motions have no such form, so they are dropped.
"""

import functools
import re
from collections.abc import Callable

import numpy as np

from quatjax._molecules.structure.notices import Refusal, notify
from quatjax._system.extras import require

# Both formats list a tensor's entries in this order.
_UPPER = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)
_ANISOU = re.compile(rb"^(ANISOU.{22})((?:[-\d ]{6}\d){6})", re.MULTILINE)
_OPERATOR = re.compile(rb"^(?:(?:REMARK 350 +BIOMT|MTRIX)[123] .*\n){3}", re.MULTILINE)
_DECIMAL = re.compile(rb" *-?\d+\.(\d+)")
# An mmCIF category ends at the next one. A text between two semicolons may hold any line.
_CATEGORY = re.compile(
    rb"^(?:loop_\s+)?_(pdbx_struct_oper_list|struct_ncs_oper|atom_site_anisotrop)\..*\n?"
    rb"(?:;.*\n(?:(?!;).*\n)*;.*\n?|(?!loop_|data_|#|_(?!\1\.)).+\n?|\n)*",
    re.MULTILINE | re.IGNORECASE,
)


def _tensors(entries: np.ndarray, motion: np.ndarray) -> np.ndarray:
    tensors = np.empty((len(entries), 3, 3))
    tensors[:, _UPPER[0], _UPPER[1]] = tensors[:, _UPPER[1], _UPPER[0]] = entries
    return (motion[:3, :3] @ tensors @ motion[:3, :3].T)[:, _UPPER[0], _UPPER[1]]


def _operators(entries: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """Each row holds the three upper rows of a homogeneous matrix."""
    operators = np.tile(np.eye(4), (len(entries), 1, 1))
    operators[:, :3] = entries.reshape(-1, 3, 4)
    return (motion @ operators @ np.linalg.inv(motion))[:, :3].reshape(-1, 12)


def _are_identities(entries: np.ndarray) -> bool:
    return bool((entries == np.eye(3, 4).ravel()).all())


def _dropped(what: str) -> bytes:
    notify(f"the written models lose their {what}, which cannot follow the motions of all of them")
    return b""


def _anisou(motion: np.ndarray, found: re.Match[bytes]) -> bytes:
    entries = np.frombuffer(found[2], "S7").astype(float)
    return found[1] + b"%7d" * 6 % tuple(_tensors(entries[None], motion)[0].round())


def _pdb_operator(motion: np.ndarray | None, found: re.Match[bytes]) -> bytes:
    entries = np.array([[float(x[0]) for x in _DECIMAL.finditer(found[0])]])
    if entries.size != 12:
        raise Refusal("one of its BIOMT or MTRIX records is damaged")
    if _are_identities(entries):
        return found[0]
    if motion is None:
        return _dropped("assembly operators")
    turned = iter(_operators(entries, motion)[0].tolist())
    return _DECIMAL.sub(lambda x: b"%*.*f" % (len(x[0]), len(x[1]), next(turned)), found[0])


def _cif_category(motion: np.ndarray | None, found: re.Match[bytes]) -> bytes:
    cif = require("gemmi").cif
    block, category = cif.read_string(b"data_part\n" + found[0])[0], f"_{found[1].decode()}."
    turn: Callable[[np.ndarray, np.ndarray], np.ndarray]
    if is_tensor := "anisotrop" in category.lower():
        turn, names = _tensors, [[f"{x}[{i + 1}][{j + 1}]" for i, j in zip(*_UPPER)] for x in "UB"]
    else:
        rows = ([f"matrix[{i}][{j}]" for j in "123"] + [f"vector[{i}]"] for i in "123")
        turn, names = _operators, [[name for row in rows for name in row]]
    for table in filter(len, (block.find(category, x) for x in names)):
        entries = np.array([list(map(cif.as_number, row)) for row in table])
        if not is_tensor and _are_identities(entries):
            return found[0]
        if motion is None:
            return _dropped("anisotropic B-factors" if is_tensor else "assembly operators")
        for row, values in zip(table, turn(entries, motion).tolist()):
            for column, value in enumerate(values if np.isfinite(values).all() else ()):
                row[column] = f"{value:.{4 if is_tensor else 7}f}"
    text: str = block.as_string()
    return text.partition("\n")[2].encode()


def with_records_moved(
    text: bytes, is_cif: bool, own: np.ndarray, shared: np.ndarray | None
) -> bytes:
    """`own` is the motion of the nearest model, and `shared` that of all, if they have one."""
    if is_cif:
        return _CATEGORY.sub(functools.partial(_cif_category, shared), text)
    text = _ANISOU.sub(functools.partial(_anisou, own), text)
    return _OPERATOR.sub(functools.partial(_pdb_operator, shared), text)

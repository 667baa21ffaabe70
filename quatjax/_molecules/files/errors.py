"""Turns what goes wrong in other libraries' readers into a refusal of one line."""

import contextlib
import ctypes
import errno
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from quatjax._molecules.structure.notices import Refusal, notify, unnoticed
from quatjax._system.notices import muted

OUR_OWN = ("xtc", "trr", "dcd", "npy", "pdb", "pdbqt", "cif", "psf")
_READ_BY = dict.fromkeys(("gro", "rst7", "prmtop", "h5"), "mdtraj")
_READ_BY |= {"nc": "netCDF4", "h5md": "h5py", "sdf": "RDKit"}
_TEMPORARY_PATH = re.compile(r"[^\s'\"]*quatjax-\w{8}[^\s'\":]*")


def is_full_disk(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_temporary(path: object) -> bool:
    return bool(_TEMPORARY_PATH.search(str(path)))


@contextlib.contextmanager
def refusing(failure: str) -> Iterator[None]:
    """Drops other libraries' warnings, and refuses with `failure` if the block raises."""
    try:
        with muted(), unnoticed() as held:
            yield
    except (Refusal, ImportError, MemoryError):
        raise
    except Exception as error:
        if is_full_disk(error):
            raise
        detail = _TEMPORARY_PATH.sub("the file", str(error)).strip().partition("\n")[0][:160]
        detail = detail or type(error).__name__
        raise Refusal(f"{failure} ({detail})") from error
    for message in held:
        notify(message)


def _flush() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Drops what the whole process prints, from C too, and so is for the command line alone."""
    _flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    try:
        with open(os.devnull, "w") as nowhere:
            for stream in saved:
                os.dup2(nowhere.fileno(), stream)
            yield
    finally:
        _flush()
        for stream, original in saved.items():
            os.dup2(original, stream)
            os.close(original)


def damaged(path: Path, name: str) -> contextlib.AbstractContextManager[None]:
    """Where another library fails, the file may be fine."""
    cause = f"it is truncated, damaged or not a .{name} file"
    if name not in OUR_OWN:
        library = _READ_BY.get(name, "MDAnalysis")
        cause = (
            f"{library}, which reads .{name} files for quatjax, does not know this kind, or it is "
            "truncated or damaged"
        )
    return refusing(f"cannot read {path}: {cause}")

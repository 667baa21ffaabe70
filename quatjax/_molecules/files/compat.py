"""This is the only module that reaches below the public interface of MDAnalysis."""

from quatjax._system.extras import require


def without_intermolecular_interactions(tpr: bytes) -> bytes:
    """MDAnalysis does not step over them, and then reads the coordinates from the wrong place."""
    steps = require("MDAnalysis.topology.tpr.utils")
    data = steps.TPXUnpacker(tpr)
    header = steps.read_tpxheader(data)
    version = header.fver
    if version < 103 or not header.bTop:
        return tpr
    if header.sizeOfTprBody is not None:
        data = steps.TPXUnpacker2020.from_unpacker(data)
    if header.bBox:
        steps.extract_box_info(data, version)
    steps.ndo_real(data, header.ngtc)
    symbols = steps.do_symtab(data)
    steps.do_symstr(data, symbols)
    steps.do_ffparams(data, version)
    for _ in range(data.unpack_int()):
        steps.do_moltype(data, symbols, version)
    for _ in range(data.unpack_int()):
        steps.do_molblock(data)
    if data.unpack_int() != header.natoms:
        raise ValueError("its molecules do not add up to its atoms")
    start = data.get_position()
    if not data.unpack_uchar():
        return tpr
    cleared_flag = bytes(data.get_position() - start)
    steps.do_ilists(data, version)
    return tpr[:start] + cleared_flag + tpr[data.get_position() :]

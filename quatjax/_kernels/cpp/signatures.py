"""Writes the kernels' signatures as constants, by which C++ checks calls and finds its arrays."""

from collections.abc import Iterable

from quatjax._kernels.signature import BOOLEANS, PARAMETERS, WEIGHTING, Signature

HEADER = "// Written by quatjax._backends.native.generate from the mathematics. Do not edit."


def constant_name(name: str) -> str:
    return "k" + name.title().replace("_", "")


def _kind(name: str, is_operand: bool) -> str:
    if name in BOOLEANS:
        return "Kind::kBool"
    if name in ("segments", "labels", "target_labels"):
        return "Kind::kIndex"
    return "Kind::kParameter" if is_operand and name in PARAMETERS else "Kind::kReal"


def _parameter(signature: Signature, name: str, described: str, is_operand: bool) -> str:
    like = list(signature.operands).index(described[1:]) if "=" in described else -1
    if is_operand or like >= 0:
        forms = signature.forms[name if is_operand else described[1:]]
    else:
        forms = [described]
    presence = "kRequired"
    if is_operand and signature.is_optional(name):
        presence = "kOneIfAbsent" if name in WEIGHTING else "kOptional"
    axes, other_axes = (*forms, "", "")[:2]
    fields = f'"{name}", "{axes}", "{other_axes}", {_kind(name, is_operand)}'
    return f"{{{fields}, Presence::{presence}, {like}}}"


def _signature(signature: Signature, takes_whole_batch: bool) -> list[str]:
    name = constant_name(signature.name)
    lines, run, programs, even = [], signature.name, "{}", "nullptr, -1, -1"
    if signature.even:
        result, operand = signature.unmoved
        operands, run = list(signature.operands), "run_in_segments"
        places = list(signature.results).index(result), [*operands, operand].index(operand)
        even = f"&{constant_name(signature.even.name)}, {places[0]}, "
        even += str(places[1] if operand in operands else -1)
    elif signature.cpp == "generated":
        lines.append(f"extern const Program {name}_float[], {name}_double[];")
        run, programs = "run_program", f"{{{name}_float, {name}_double}}"
    else:
        lines.append(f"void {run}(const Call& call);")
    lists = (
        [_parameter(signature, *item, True) for item in signature.operands.items()],
        [f'{{"{option}"}}' for option in signature.options],
        [_parameter(signature, *item, False) for item in signature.results.items()],
    )
    lines.append(f'inline constexpr Signature {name} = {{"{signature.name}", {run},')
    lines += ["  {" + ",\n   ".join(entries) + "}," for entries in lists]
    return [
        *lines,
        f"  {programs}, {str(takes_whole_batch).lower()}, {even}, {signature.effort}}};",
    ]


def header(signatures: Iterable[tuple[Signature, bool]]) -> str:
    """Each signature comes with a flag that says whether its kernel must see the whole batch."""
    ordered = sorted(signatures, key=lambda pair: pair[0].even is not None)
    lines = [HEADER, "#pragma once", '#include "kernels/signature.h"', "namespace quatjax {"]
    for pair in ordered:
        lines += _signature(*pair)
    listed = ", ".join(f"&{constant_name(signature.name)}" for signature, _ in ordered)
    return "\n".join(
        [*lines, f"inline constexpr const Signature* kSignatures[] = {{{listed}}};", "}", ""]
    )

"""Defines the grammar of a selection: mdtraj's, with the words that other programs' users type.

    either     = both {"or" both}
    both       = negation {"and" negation}
    negation   = "not" negation | "within" number "of" either | comparison
    comparison = operand {sign operand}
    operand    = "(" either ")" | column value "to" value | column {value} | class | value

mdtraj's own parser takes longer to load than a small job takes, and knows no wildcards.
"""

import dataclasses
import re
from typing import TypeAlias


class SelectionError(Exception):
    pass


@dataclasses.dataclass
class Value:
    text: str
    is_quoted: bool = False

    @property
    def number(self) -> float | None:
        return float(self.text) if not self.is_quoted and _NUMBER.fullmatch(self.text) else None


@dataclasses.dataclass
class Word:
    """Names a column, or a class of atoms."""

    name: str


@dataclasses.dataclass
class Among:
    column: str
    values: list[Value]
    ranges: list[tuple[Value, Value]]


@dataclasses.dataclass
class Comparison:
    operands: list["Tree"]
    signs: list[str]


@dataclasses.dataclass
class Logic:
    kind: str  # "and", "or" or "not"
    terms: list["Tree"]


@dataclasses.dataclass
class Within:
    distance: float
    of: "Tree"


Tree: TypeAlias = Value | Word | Among | Comparison | Logic | Within


def _spellings(*groups: str) -> dict[str, str]:
    return {word: group.split()[0] for group in groups for word in group.split()}


COLUMNS = _spellings(
    *("name", "index", "n_bonds", "mass", "chainid", "chain chainID", "code rescode resc"),
    *("residue resSeq resnum", "resid resi", "resname resn", "segname segment_id segid"),
    "element type symbol",
)
NUMERIC = ("index", "n_bonds", "mass", "chainid", "residue", "resid")
CLASSES = _spellings(
    *("all everything True", "none nothing False None", "backbone is_backbone"),
    *("sidechain is_sidechain", "protein is_protein", "nucleic is_nucleic"),
    *("water waters is_water", "heavy noh", "hydrogen"),
)
_SIGNS = _spellings("< lt", "<= le", "> gt", ">= ge", "== eq", "!= ne", "=~")
_LOGIC = _spellings("and &&", "or ||", "not !")
_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)")
_RANGE = re.compile(r"(-?\d+)[:-](-?\d+)")
_TOKEN = re.compile(
    r"""\s*("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[<>=!]=|=~|&&|\|\||[()<>!]"""
    r"""|[\w*?.+-][\w*?.+:'-]*)"""
)


def tokens(text: str) -> list[str]:
    words, place, text = [], 0, text.rstrip()
    while place < len(text):
        if not (found := _TOKEN.match(text, place)):
            raise SelectionError(f"{text[place:].strip()[:20]!r} cannot be understood")
        words.append(found[1])
        place = found.end()
    return words


def _value(token: str) -> Value:
    if token[0] not in "'\"":
        return Value(token)
    # As in Python, a backslash that escapes nothing stays.
    return Value(re.sub(r"""\\([\\'"])""", r"\1", token[1:-1]), True)


def is_keyword(word: str) -> bool:
    return word in COLUMNS or word in CLASSES or word in ("within", "of", "to")


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens = tokens(text)[::-1]

    def _peek(self) -> str:
        return self._tokens[-1] if self._tokens else ""

    def _take(self, expected: str) -> str:
        if not self._tokens:
            raise SelectionError(f"it ends where {expected} is expected")
        return self._tokens.pop()

    def _expect(self, token: str) -> None:
        if (found := self._take(repr(token))) != token:
            raise SelectionError(f"it has {found!r} where {token!r} is expected")

    def _takes(self, word: str) -> bool:
        return _LOGIC.get(self._peek()) == word and bool(self._tokens.pop())

    def whole(self) -> Tree:
        tree = self._either()
        if self._tokens:
            raise SelectionError(f"it has {self._peek()!r} where 'and' or 'or' is expected")
        return tree

    def _either(self) -> Tree:
        terms = [self._both()]
        while self._takes("or"):
            terms.append(self._both())
        return Logic("or", terms) if len(terms) > 1 else terms[0]

    def _both(self) -> Tree:
        terms = [self._negation()]
        while self._takes("and"):
            terms.append(self._negation())
        return Logic("and", terms) if len(terms) > 1 else terms[0]

    def _negation(self) -> Tree:
        if self._takes("not"):
            return Logic("not", [self._negation()])
        if self._peek() != "within":
            return self._comparison()
        self._tokens.pop()
        distance = Value(self._take("a distance")).number
        if distance is None or distance < 0:
            raise SelectionError("'within' takes a distance in ångström: 'within 5 of protein'")
        self._expect("of")
        return Within(distance, self._either())

    def _comparison(self) -> Tree:
        operands, signs = [self._operand()], []
        while self._peek() in _SIGNS:
            signs.append(_SIGNS[self._tokens.pop()])
            operands.append(self._operand())
        return Comparison(operands, signs) if signs else operands[0]

    def _is_at_a_value(self) -> bool:
        return self._peek() not in ("", "(", ")", *_SIGNS, *_LOGIC)

    def _operand(self) -> Tree:
        is_a_word, token = self._is_at_a_value(), self._take("a word or a value")
        if token == "(":
            tree = self._either()
            self._expect(")")
            return tree
        if not is_a_word:
            raise SelectionError(f"it has {token!r} where a word or a value is expected")
        if token in COLUMNS and self._is_at_a_value():
            return self._among(token)
        return Word(known) if (known := COLUMNS.get(token) or CLASSES.get(token)) else _value(token)

    def _among(self, word: str) -> Among:
        among = Among(COLUMNS[word], [], [])
        while self._is_at_a_value():
            token = self._tokens.pop()
            has_values = bool(among.values or among.ranges)
            if (
                has_values
                and token in COLUMNS
                and (self._is_at_a_value() or self._peek() in _SIGNS)
            ):
                raise SelectionError(f"it has {token!r} among the values of {word!r}")
            if (ends := _RANGE.fullmatch(token)) and among.column in NUMERIC:
                # Other programs count these from 1, so such a range would be off by one.
                if among.column != "residue":
                    raise SelectionError(f"write '{word} {ends[1]} to {ends[2]}', counted from 0")
                among.ranges.append((Value(ends[1]), Value(ends[2])))
            elif self._peek() == "to":
                self._tokens.pop()
                among.ranges.append((_value(token), _value(self._take("the end of a range"))))
            else:
                among.values.append(_value(token))
        return among


def parse(text: str) -> Tree:
    try:
        return _Parser(text).whole()
    except RecursionError:
        raise SelectionError("it is nested too deeply") from None


def uses_positions(text: str) -> bool:
    return bool(re.search(r"\bwithin\s+[\d.]", text))

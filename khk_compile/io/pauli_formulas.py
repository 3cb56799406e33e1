"""Parse the Pauli sums that OpenFermion, Cirq, PennyLane and Qiskit print.

Nothing is executed.
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from khk_compile.errors import InputError
from khk_compile.io.cells import Cell
from khk_compile.io.entries import DECIMAL_LITERAL
from khk_compile.pauli.sums import MAX_PAULI_QUBITS, MAX_TERMS, PauliSum, expand_sparse_word

# A qubit label as a sort key: (group, coordinates, name).
type _Label = tuple[int, tuple[int, ...], str]
type _Sum = list[tuple[dict[_Label, str], complex]]

_GRID, _LINE, _INTEGER, _NAME = range(4)  # label groups, in Cirq's order

# X0, X_0, X_{0}, X[0], X(0), X('a'), X(q(1, 2)), I([0, 1]) and PauliX(wires=[0]).
_INDEXED_OPERATOR = (
    r"(?:Pauli)?(?:[XYZ]|I(?:dentity)?)"
    r"(?:_?\d+|_\{\d+\}|\[\d+\]|\((?:[^()\n]|\([^()\n]{0,200}\)){0,8000}+\))"
)
# XIZ, X I Z and X ⊗ I ⊗ Z.
_PAULI_WORD = r"(?:[IXYZ](?:(?: +| *⊗ *)[IXYZ]\b(?![(\[]))++|[IXYZ]++(?![\w(]))"
_PRODUCT = rf"{_INDEXED_OPERATOR}(?: *[*@⊗]? *{_INDEXED_OPERATOR})*+"
TERM = re.compile(
    rf"[-+]?(?:{_PRODUCT}|{_PAULI_WORD}|\[ *(?:{_PRODUCT})? *\])|(?i:identity|constant|offset)"
)
TOKEN = re.compile(
    rf"(?P<gap>[ \t]+|#[^\n]*|np\.\w+(?=\())|(?P<indexed>{_INDEXED_OPERATOR})"
    rf"|(?P<word>{_PAULI_WORD})"
    rf"|(?P<number>{DECIMAL_LITERAL}(?: ?[-+] ?{DECIMAL_LITERAL}[ij]\b|[ij])?|(?i:nan|inf)j?\b)"
    r"|(?P<symbol>\*\*|[-+*@⊗/()\[\]\n])|(?P<other>\w+|.)"
)
_CLOSING_BRACKETS = {"(": ")", "[": "]"}
_MAX_EXPONENT = 16


class SumBuilder:
    """A builder that collects terms from formulas, cells or documents, and numbers the qubits."""

    def __init__(self, little_endian: bool) -> None:
        self._word_step = -1 if little_endian else 1
        self._terms: list[tuple[str | dict[_Label, str], complex]] = []
        self._labels: set[_Label] = set()
        self._first_word = ""
        self._qubit_count: int | None = None

    def declare_qubit_count(self, count: Any) -> None:
        """Record a number of qubits that the file states."""
        if type(count) is not int or self._qubit_count not in (None, count):
            expected = self._qubit_count or "an integer"
            raise InputError(f"expected {expected} as the number of qubits, got {count!r:.40}")
        self._qubit_count = count

    def add_formula(self, formula: Cell, coefficient: complex = 1) -> None:
        """Add `coefficient` times a term or a sum of terms."""
        if formula.text.lower() in ("", "i", "identity", "constant", "offset"):
            self._terms.append(({} if formula.text else "", coefficient))
        elif re.fullmatch("[IXYZ]+", formula.text):
            self._terms.append((self.register_word(formula), coefficient))
        else:
            terms = _SumParser(formula, self).parse_formula()
            self._terms += [(paulis, coefficient * value) for paulis, value in terms]

    def register_word(self, word: Cell) -> str:
        """Check the length of a dense Pauli `word`, and return it with qubit 0 first."""
        self._first_word = self._first_word or word.text
        if len(word.text) != len(self._first_word):
            raise word.build_error(
                f"the term {word.text[:60]} has {len(word.text)} letters, but"
                f" {self._first_word[:60]} has {len(self._first_word)}"
            )
        self.register_labels(word, [])
        return word.text[:: self._word_step]

    def register_labels(self, operator: Cell, labels: Iterable[_Label]) -> None:
        """Record the qubit `labels` of an indexed `operator`, and check the qubit limit."""
        self._labels.update(labels)
        if self._labels and self._first_word:
            raise operator.build_error(
                f"{operator.text[:60]} mixes terms with and without qubit indices; use one form"
            )
        if max(len(self._labels), len(self._first_word)) > MAX_PAULI_QUBITS:
            raise operator.build_error(f"too many qubits: the limit is {MAX_PAULI_QUBITS}")

    def build_sum(self) -> PauliSum:
        """Return the Pauli sum, on the declared number of qubits if the file declares one."""
        labels = self._labels or {(_INTEGER, (k,), "") for k in range(len(self._first_word))}
        indices = {label: index for index, label in enumerate(sorted(labels))}
        if {label[0] for label in labels} in ({_LINE}, {_INTEGER}) and min(labels)[1][0] >= 0:
            indices = {label: label[1][0] for label in labels}
        num_qubits = 1 + max(indices.values(), default=0)
        if (qubit_count := self._qubit_count) is not None:
            if qubit_count < num_qubits or (self._first_word and qubit_count != num_qubits):
                raise InputError(
                    f"the file declares {qubit_count} qubits, but its terms have {num_qubits}"
                )
            num_qubits = qubit_count
        if num_qubits > MAX_PAULI_QUBITS:
            raise InputError(
                f"the sum has {num_qubits} qubits, but the limit is {MAX_PAULI_QUBITS}"
            )

        def format_word(term: str | dict[_Label, str]) -> str:
            """Return the Pauli word of `term` on all `num_qubits` qubits."""
            # Among dense words, an empty one is a missing term, and is rejected.
            if isinstance(term, str):
                return term if self._first_word else "I" * num_qubits
            return expand_sparse_word(
                ((indices[label], pauli) for label, pauli in term.items()), num_qubits
            )

        return PauliSum((format_word(term), value) for term, value in self._terms)


@lru_cache(maxsize=4096)
def _parse_labels(operator: str) -> tuple[_Label, ...]:
    """Return the qubit labels of an indexed `operator`.

    Only an identity can have none or several.
    """
    argument = re.sub(r"^[A-Za-z]+", "", operator)
    if argument[0] != "(":
        argument = f"({argument.strip('_{}[]')})"
    argument = re.sub(r"^\s*wires\s*=|np\.\w+\((-?\d+)\)| \(d=2\)", r"\1", argument[1:-1]).strip()
    if argument.startswith("["):
        argument = argument[1:].removesuffix("]")
    labels: list[_Label] = []
    for text in re.findall(r"(?:'[^']*'|\([^()]*\)|[^,])+", argument):
        text = text.strip()
        numbers = tuple(map(int, re.findall(r"-?\d{1,18}", text)))
        if re.fullmatch(r"-?\d{1,18}", text):
            labels.append((_INTEGER, numbers, ""))
        elif re.fullmatch(r"q?\( *-?\d{1,18}(?:, *-?\d{1,18})? *\)", text):
            labels.append((_LINE if len(numbers) == 1 else _GRID, numbers, ""))
        else:
            text = text.strip("'\"")
            padded = re.sub(r"\d+", lambda digits: digits[0].zfill(20), text)
            labels.append((_NAME, (), f"{padded}\0{text}"))
    return tuple(labels)


class _SumParser:
    """A recursive-descent parser for a Pauli sum.

    Unlike in `NumericFormula`, a line break ends a term unless it follows an operator.
    """

    def __init__(self, formula: Cell, builder: SumBuilder) -> None:
        self._formula = formula
        self._builder = builder
        self._tokens = (token for token in TOKEN.finditer(formula.text) if not token["gap"])
        self._next_token = next(self._tokens, None)
        self._word_count = 0

    def parse_formula(self) -> _Sum:
        """Return the formula's terms, each as its Paulis by qubit and its coefficient."""
        try:
            terms = self._parse_sum()
        except RecursionError:
            raise self._build_error("the brackets are nested too deeply") from None
        if self._next_token is not None:
            raise self._build_error(f"{self._next_token[0]!r} is unexpected")
        return terms

    def _build_error(self, message: str) -> InputError:
        """Return an InputError with `message`, at the position of the next token."""
        offset = (
            len(self._formula.text.rstrip())
            if self._next_token is None
            else self._next_token.start()
        )
        return self._formula.build_error(message, offset)

    def _peek_token(self) -> str:
        return "" if self._next_token is None else self._next_token[0]

    def _accept_token(self, *choices: str) -> str:
        """Consume and return the next token if it is one of `choices`; otherwise return ""."""
        if (text := self._peek_token()) not in choices:
            return ""
        self._next_token = next(self._tokens, None)
        return text

    def _parse_sum(self) -> _Sum:
        """Parse terms up to a closing bracket or the end of the formula."""
        terms: _Sum = []
        while self._peek_token() not in ("", ")", "]"):
            if self._accept_token("\n"):
                continue
            terms += self._parse_product()
            if len(terms) > MAX_TERMS:
                raise self._build_error(f"the sum exceeds the limit of {MAX_TERMS:,} terms")
        if terms and not any(paulis for paulis, _ in terms):
            return [({}, sum(value for _, value in terms))]
        return terms

    def _parse_product(self) -> _Sum:
        """Parse factors that are joined by *, @, ⊗, / or juxtaposition."""
        initial_word_count = self._word_count
        product = self._parse_power()
        while self._peek_token() not in ("", "+", "-", ")", "]", "\n"):
            if self._next_token is not None and self._next_token["number"]:
                raise self._build_error(f"expected an operator before {self._next_token[0][:40]}")
            word_count = self._word_count
            operator = self._accept_token("*", "@", "⊗", "/")
            factor = self._parse_power()
            if self._word_count > word_count > initial_word_count:
                raise self._build_error("a product of words without qubit indices is ambiguous")
            if operator == "/":
                if len(factor) != 1 or factor[0][0] or not factor[0][1]:
                    raise self._build_error("the divisor must be a nonzero number")
                factor = [({}, 1 / factor[0][1])]
            product = self._multiply_sums(product, factor)
        return product

    def _multiply_sums(self, left: _Sum, right: _Sum) -> _Sum:
        """Return the operator product of `left` and `right`, with equal terms combined."""
        if len(left) * len(right) > MAX_TERMS:
            raise self._build_error(f"the product exceeds the limit of {MAX_TERMS:,} terms")
        terms: _Sum = []
        for left_paulis, left_value in left:
            for right_paulis, right_value in right:
                paulis = left_paulis | right_paulis
                value = left_value * right_value
                for label in left_paulis.keys() & right_paulis.keys():
                    pair = left_paulis[label] + paulis.pop(label)
                    if pair[0] != pair[1]:
                        paulis[label] = "XYZ".replace(pair[0], "").replace(pair[1], "")
                        value *= 1j if pair in "XYZX" else -1j
                terms.append((paulis, value))
        if len(left) == 1 or len(right) == 1:
            return terms
        totals: dict[frozenset[tuple[_Label, str]], complex] = {}
        for paulis, value in terms:
            key = frozenset(paulis.items())
            totals[key] = totals.get(key, 0) + value
        return [(dict(key), value) for key, value in totals.items()]

    def _parse_power(self) -> _Sum:
        """Parse an atom with any leading signs and an optional integer exponent."""
        sign = 1
        while token := self._accept_token("+", "-", "\n"):
            sign *= -1 if token == "-" else 1
        base = self._parse_atom()
        result = [(paulis, sign * value) for paulis, value in base]
        if self._accept_token("**"):
            if not (exponent := self._accept_token(*map(str, range(1, _MAX_EXPONENT + 1)))):
                raise self._build_error(
                    f"the exponent must be an integer from 1 to {_MAX_EXPONENT}"
                )
            for _ in range(int(exponent) - 1):
                result = self._multiply_sums(result, base)
        return result

    def _parse_atom(self) -> _Sum:
        """Parse an operand, or a sum in brackets."""
        if (token := self._next_token) is None:
            raise self._build_error("the sum ends in the middle of a term")
        if opening := self._accept_token(*_CLOSING_BRACKETS):
            terms = self._parse_sum() or [({}, 1 + 0j)]  # OpenFermion's [] is the identity
            if not self._accept_token(_CLOSING_BRACKETS[opening]):
                raise self._build_error(f"{_CLOSING_BRACKETS[opening]!r} is missing")
            return terms
        term = self._parse_operand(token)
        self._accept_token(token[0])
        return [term]

    def _parse_operand(self, token: re.Match[str]) -> tuple[dict[_Label, str], complex]:
        """Return the term for `token`: an indexed operator, a Pauli word or a number."""
        cell = self._formula.slice(*token.span())
        if token["indexed"]:
            labels = _parse_labels(cell.text)
            self._builder.register_labels(cell, labels)
            pauli = cell.text.removeprefix("Pauli")[0]
            if len(labels) != 1 and pauli != "I":
                raise cell.build_error(f"{cell.text[:60]} must act on one qubit")
            return {} if pauli == "I" else {labels[0]: pauli}, 1
        self._word_count += bool(token["word"])
        if token["word"] == "I":
            return {}, 1
        if token["word"]:
            word = self._builder.register_word(cell._replace(text=re.sub("[ ⊗]", "", cell.text)))
            return {(_INTEGER, (k,), ""): pauli for k, pauli in enumerate(word) if pauli != "I"}, 1
        if not token["number"]:
            raise cell.build_error(f"{cell.text[:40]!r} is neither a number nor a Pauli operator")
        value = cell.get_number()
        # In -1+2j, the sign that the parser has consumed belongs to the real part only.
        is_negated = token.string[max(0, token.start() - 2) : token.start()].rstrip().endswith("-")
        return {}, value.conjugate() if is_negated and value.real else value

"""Read a Pauli sum from JSON, a Python literal or Qiskit's repr. Nothing is executed."""

import ast
import json
import re
import warnings
from typing import Any

from khk_compile.errors import InputError
from khk_compile.io.cells import Cell
from khk_compile.io.json_arrays import check_unused_keys, parse_number, pop_complex_parts
from khk_compile.io.pauli_formulas import TERM, SumBuilder
from khk_compile.pauli.sums import PauliSum

DOCUMENT_START = re.compile(r"""\s*(?:\{|\[\s*[\[({"']|SparsePauliOp\s*[.(])""")

_MAX_LITERAL_LENGTH = 2**24  # Python's parser needs about 100 bytes for each character
BENCHPRESS_TERMS_KEY = "ham_hamlib_hamiltonian_terms"
_KEY_PATTERNS = {
    "terms": "hamiltonian|terms?|paulis?|pauli_(?:string|word)s?|words?|labels?|operators?|ops?"
    f"|{BENCHPRESS_TERMS_KEY}",
    "coefficients": "coeff?s?|(?:ham_hamlib_hamiltonian_)?coefficients?|weights?|values?",
    "constant": "constant|offset",
    "qubit_count": "(?:n_?|num_|ham_)qubits",
    "qubits": "qubits|wires|indices",
}
_QISKIT_PARAMETERS = {
    "SparsePauliOp": ("paulis", "coeffs"),
    "SparsePauliOp.from_list": ("terms",),
    "SparsePauliOp.from_sparse_list": ("terms", "num_qubits"),
}


class _PairDict(dict[Any, Any]):
    """A dict that also retains every key-value pair, so that a duplicate key is not lost."""

    def __init__(self, pairs: list[tuple[Any, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def read_document(text: str, little_endian: bool, key: str | None) -> PauliSum:
    """Read the Pauli sum in `text`. `key` selects a record of a Benchpress file."""
    try:
        document = _parse_document(text)
        if is_benchpress := BENCHPRESS_TERMS_KEY in text:
            document = _select_record(document if isinstance(document, list) else [document], key)
        reader = _DocumentReader(little_endian or is_benchpress)
        reader.add_terms(document)
    except RecursionError:
        raise InputError("the file is nested too deeply") from None
    return reader.build_sum()


def _parse_document(text: str) -> Any:
    """Parse `text` as JSON or, if that fails, as a Python literal."""
    try:
        return json.loads(text, object_pairs_hook=_PairDict)
    except ValueError as error:
        reason = str(error)
    if len(text) <= _MAX_LITERAL_LENGTH:
        try:
            with warnings.catch_warnings(action="ignore"):
                return _convert_node(ast.parse(f"({text}\n)", mode="eval").body)
        except InputError:
            raise
        except SyntaxError as error:
            reason = f"line {error.lineno}: {error.msg}"
        except (ValueError, TypeError, MemoryError):
            pass
    raise InputError(f"the file is neither JSON nor a Python literal: {reason}")


def _convert_node(node: ast.expr) -> Any:
    """Evaluate the literal `node`, which may contain NumPy scalars and Qiskit constructors."""
    match node:
        case ast.Constant(value=value) if value is ...:
            raise InputError(
                "the printed operator is truncated by '...'; print its to_list(), and read that"
                " with little_endian=True or --little-endian"
            )
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [_convert_node(item) for item in items]
        case ast.Dict(keys=keys, values=values):
            pairs = zip(keys, values, strict=True)
            return _PairDict([(ast.literal_eval(k or ""), _convert_node(v)) for k, v in pairs])
        case ast.Call(func=function, args=arguments, keywords=keywords):
            name = ast.unparse(function)
            if re.fullmatch(r"(?:np\.)?(?:array|(?:u?int|float|complex)\d+|str_)", name):
                (argument,) = arguments
                return _convert_node(argument)
            if len(arguments) <= len(parameters := _QISKIT_PARAMETERS.get(name, ())) > 0:
                named_arguments = [*zip(parameters, arguments, strict=False)]
                named_arguments += [(keyword.arg or "", keyword.value) for keyword in keywords]
                return _PairDict([(key, _convert_node(value)) for key, value in named_arguments])
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise InputError(f"line {node.lineno}: {ast.unparse(node)[:40]} is not a literal") from None


def _select_record(records: list[Any], key: str | None) -> Any:
    """Return the Benchpress record whose `ham_problem/ham_instance` is or ends with `key`."""
    if not all(isinstance(record, dict) for record in records):
        raise InputError("expected a list of Benchpress records")
    names = [f"{r.get('ham_problem', '')}/{str(r.get('ham_instance')).strip('/')}" for r in records]
    suffix = "" if key is None else f"/{key.strip('/')}"
    indices = [index for index, name in enumerate(names) if f"/{name}".endswith(suffix)]
    if len(indices) != 1:
        choices = ", ".join(repr(names[k][:100]) for k in (indices or range(len(names)))[:5])
        raise InputError(
            f"key={key!r:.100} matches {len(indices)} of the file's {len(names)} Hamiltonians;"
            f" pass one name as key, such as {choices}"
        )
    return records[indices[0]]


class _DocumentReader(SumBuilder):
    """A builder that collects the terms of a parsed document."""

    def add_terms(self, value: Any) -> None:
        """Add an object, or a list of pairs, sparse triples, objects or words."""
        for item in value if isinstance(value, list) else [value]:
            match item:
                case _PairDict():
                    self._add_object(item)
                case str():
                    self._add_term(item, 1)
                case [str() as paulis, list() as qubits, coefficient]:
                    self._add_term(_format_sparse_term(paulis, qubits), coefficient)
                case [coefficient, str() as term] if TERM.fullmatch(term):
                    self._add_term(term, coefficient)
                case [term, coefficient]:
                    self._add_term(term, coefficient)
                case _:
                    raise InputError(f"expected a Pauli word and a coefficient, got {item!r:.60}")

    def _add_object(self, source: _PairDict) -> None:
        """Add the terms, the constant and the number of qubits that the keys of `source` give."""
        fields: dict[str, Any] = {}
        unused = {}
        has_term_keys = False
        is_single_term = any(isinstance(v, str) and TERM.fullmatch(v) for v in source.values())
        for key, value in source.pairs:
            role = next(
                (
                    r
                    for r, pattern in _KEY_PATTERNS.items()
                    if re.fullmatch(pattern, str(key).lower())
                ),
                "",
            )
            if role == "qubits" and type(value) is int and not is_single_term:
                role = "qubit_count"
            if not role and (not isinstance(key, str) or not key or TERM.fullmatch(key)):
                self._add_term(key, value)
                has_term_keys = True
            elif role in fields or key in unused:
                raise InputError(f"the key {key!r:.60} repeats or conflicts with an earlier key")
            elif role:
                fields[role] = value
            else:
                unused[key] = value
        if "coefficients" not in fields and (parts := pop_complex_parts(unused)):
            is_list = all(isinstance(part, list) for part in parts)
            if is_list and len(parts[0]) != len(parts[1]):
                raise InputError("the real and the imaginary parts have different lengths")
            fields["coefficients"] = [*map(list, zip(*parts, strict=True))] if is_list else parts
        check_unused_keys(unused.items())
        if "terms" in fields:
            self._add_fields(fields)
        elif fields.keys() & {"coefficients", "qubits"} or not (
            has_term_keys or "constant" in fields
        ):
            raise InputError(f"expected Pauli words among the keys {list(source)!r:.100}")
        if "constant" in fields:
            self._add_term("constant", fields["constant"])
        if (count := fields.get("qubit_count")) is not None:
            self.declare_qubit_count(count)

    def _add_fields(self, fields: dict[str, Any]) -> None:
        """Add the terms of `fields`, with any parallel lists of coefficients and qubits."""
        if not fields.keys() & {"coefficients", "qubits"}:
            self.add_terms(fields["terms"])
            return
        columns: list[Any] = [fields["terms"], fields.get("coefficients")]
        columns += [fields["qubits"]] if "qubits" in fields else []
        if isinstance(columns[0], str):
            columns = [[column] for column in columns]
        if not all(isinstance(column, list) for column in columns):
            raise InputError("the words, the coefficients and any qubits must be lists")
        if len({*map(len, columns)}) > 1:
            raise InputError(
                f"the lists must have equal lengths, got {len(columns[0])} words and"
                f" {len(columns[1])} coefficients"
            )
        for term, coefficient, *qubits in zip(*columns, strict=True):
            self._add_term(_format_sparse_term(term, *qubits) if qubits else term, coefficient)

    def _add_term(self, term: Any, coefficient: Any) -> None:
        """Add `coefficient` times `term`, which is a string or a key of an OpenFermion operator."""
        if isinstance(term, tuple) and all(isinstance(p, tuple) and len(p) == 2 for p in term):
            # OpenFermion's QubitOperator.terms
            term = _format_sparse_term("".join(str(p) for _, p in term), [q for q, _ in term])
        try:
            if not isinstance(term, str) or not (
                term.strip() == "" or re.search("[A-Za-z[]", term)
            ):
                raise ValueError("expected a word of the letters I, X, Y and Z")
            self.add_formula(Cell(term.strip(), 0), parse_number(coefficient))
        except (ValueError, OverflowError) as error:
            raise InputError(f"the term {term!r:.60}: {error}") from None


def _format_sparse_term(paulis: Any, qubits: Any) -> str:
    """Format Qiskit's `("XZ", [0, 2])` as `X0 Z2`."""
    is_valid = isinstance(paulis, str) and isinstance(qubits, list) and not paulis.strip("IXYZ")
    if not is_valid or not all(type(qubit) is int and qubit >= 0 for qubit in qubits):
        raise InputError(f"expected Pauli letters and qubit indices, got {[paulis, qubits]!r:.80}")
    if not len(paulis) == len(qubits) == len(set(qubits)):
        raise InputError(f"the term {paulis[:60]} needs one distinct qubit for each letter")
    return " ".join(f"{pauli}{qubit}" for pauli, qubit in zip(paulis, qubits, strict=True))

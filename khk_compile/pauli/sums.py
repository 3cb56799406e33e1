"""A Hamiltonian as a real sum of Pauli words, on up to 1,024 qubits."""

import cmath
from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral, Number
from typing import Any

import numpy as np

from khk_compile.errors import InputError
from khk_compile.linalg.arrays import IntArray, RealArray
from khk_compile.pauli import fermions
from khk_compile.pauli.words import ALPHABET, encode_words
from khk_compile.tolerances import CONSTANT_NOISE, IMAGINARY_NOISE

MAX_PAULI_QUBITS = 1024
MAX_TERMS = 100_000
_MAX_EXPANDED_TERMS = 4 * MAX_TERMS  # of a fermionic operator, with the words that cancel


class PauliSum(Mapping[str, float]):
    """An immutable mapping from Pauli words to real coefficients, in the order of its terms.

    Args:
        terms: A mapping or pairs of word and coefficient, with the first letter on qubit 0;
            OpenFermion's `QubitOperator`; or a framework's fermionic operator, as for
            `from_fermions`. The coefficients of equal words are added.
            An imaginary part at the level of single-precision rounding is dropped.

    Raises:
        InputError: A term is invalid, or there are more than 100,000 terms or 1,024 qubits.

    >>> h = PauliSum({"XXI": 0.5, "IZZ": -1})
    >>> h.num_qubits, h["IZZ"]
    (3, -1.0)
    """

    def __init__(self, terms: Any) -> None:
        totals: dict[str, complex] = {}
        for word, coefficient in _iterate_terms(terms):
            _check_word(word, next(iter(totals), word))
            totals[word] = totals.get(word, 0) + _parse_coefficient(word, coefficient)
            if len(totals) > MAX_TERMS:
                raise InputError(f"the term {word[:60]} exceeds the limit of {MAX_TERMS:,} terms")
        if not totals:
            raise InputError("a Pauli sum needs at least one term")
        noise = CONSTANT_NOISE * max(map(abs, totals.values()))
        # A large constant must not mask the imaginary part of another term.
        scale = max((abs(total) for word, total in totals.items() if word.strip("I")), default=0)
        for word, total in totals.items():
            if abs(_parse_coefficient(word, total).imag) > max(
                IMAGINARY_NOISE * max(scale, abs(total)), noise
            ):
                raise InputError(
                    f"the term {word[:60]} has the complex coefficient {total}, so the sum is not"
                    " Hermitian"
                )
        self._terms = {word: total.real for word, total in totals.items()}

    @staticmethod
    def from_fermions(terms: Any) -> "PauliSum":
        """Return the Jordan-Wigner transform of `terms`, with mode m on qubit m.

        Args:
            terms: A mapping or pairs of term and coefficient, where "0^ 1" is a†_0 a_1 and "" is
                the constant; OpenFermion's `FermionOperator`, `InteractionOperator` or
                `QuadraticHamiltonian`; or PennyLane's `FermiSentence` or `FermiWord`.

        Raises:
            InputError: A term is invalid, or the sum is not Hermitian or exceeds a limit.

        >>> PauliSum.from_fermions({"0^ 2": -1, "2^ 0": -1})
        PauliSum({'YZY': -0.5, 'XZX': -0.5})
        """
        parsed_terms = (
            (fermions.parse_ladder_product(term, MAX_PAULI_QUBITS), _parse_coefficient(term, value))
            for term, value in fermions.iterate_fermion_terms(terms)
        )
        hamiltonian = PauliSum(fermions.apply_jordan_wigner(parsed_terms, _MAX_EXPANDED_TERMS))
        # A word with an imaginary coefficient at the level of rounding has the coefficient 0.
        hamiltonian._terms = {w: c for w, c in hamiltonian.items() if c} or hamiltonian._terms
        return hamiltonian

    @staticmethod
    def is_convertible(operator: Any) -> bool:
        """Return whether `operator` is a `PauliSum`, or an operator object that it accepts.

        >>> PauliSum.is_convertible(PauliSum({"X": 1})), PauliSum.is_convertible("X")
        (True, False)
        """
        has_terms = isinstance(getattr(operator, "terms", None), Mapping)
        return has_terms or isinstance(operator, PauliSum) or fermions.is_fermion_operator(operator)

    @property
    def num_qubits(self) -> int:
        """The length of each word."""
        return len(next(iter(self._terms)))

    def __getitem__(self, word: str) -> float:
        return self._terms[word]

    def __iter__(self) -> Iterator[str]:
        return iter(self._terms)

    def __len__(self) -> int:
        return len(self._terms)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Mapping) and self._terms == dict(other))

    def __hash__(self) -> int:
        return hash(frozenset(self._terms.items()))

    def __repr__(self) -> str:
        return f"PauliSum({self._terms})"


def expand_sparse_word(entries: Iterable[tuple[Any, str]], num_qubits: int) -> str:
    """Return the word with the (qubit, Pauli) pairs `entries`, and I on the other qubits."""
    word = ["I"] * num_qubits
    for qubit, pauli in entries:
        if word[qubit] != "I":
            raise InputError(f"a term has two Paulis on qubit {qubit}")
        word[qubit] = pauli
    return "".join(word)


def to_term_arrays(hamiltonian: PauliSum) -> tuple[IntArray, RealArray]:
    """Return the words of `hamiltonian`, with shape (terms, qubits), and their coefficients."""
    return encode_words(list(hamiltonian)), np.array(list(hamiltonian.values()))


def _iterate_terms(terms: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the (word, coefficient) pairs of any input that `PauliSum` accepts."""
    if fermions.is_fermion_operator(terms):
        terms = PauliSum.from_fermions(terms)
    elif isinstance(sparse_terms := getattr(terms, "terms", None), Mapping):
        terms = _from_openfermion(sparse_terms)
    is_iterable = isinstance(terms, Iterable) and not isinstance(terms, str | bytes | np.ndarray)
    for entry in terms.items() if isinstance(terms, Mapping) else terms if is_iterable else [terms]:
        if not (isinstance(entry, tuple | list) and len(entry) == 2):
            raise InputError(
                f'expected Pauli words with coefficients, as in {{"XZ": 0.5}}, got {entry!r:.60}'
            )
        yield entry[0], entry[1]


def _from_openfermion(terms: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    """Convert the `terms` of a `QubitOperator` to (word, coefficient) pairs."""
    max_qubit = 0
    for term in terms:
        for entry in term:
            qubit, pauli = entry if isinstance(entry, tuple) and len(entry) == 2 else (None, None)
            if pauli not in tuple(ALPHABET) or not isinstance(qubit, Integral) or int(qubit) < 0:
                raise InputError(
                    f"the term {term!r:.60} is not a Pauli word; expected a QubitOperator or a"
                    " FermionOperator"
                )
            if (max_qubit := max(max_qubit, int(qubit))) >= MAX_PAULI_QUBITS:
                raise InputError(
                    f"the term {term!r:.60} exceeds the limit of {MAX_PAULI_QUBITS} qubits"
                )
    return ((expand_sparse_word(term, max_qubit + 1), value) for term, value in terms.items())


def _check_word(word: Any, first_word: str) -> None:
    """Raise InputError unless `word` is a valid Pauli word of the same length as `first_word`."""
    if not isinstance(word, str) or not word or word.strip(ALPHABET):
        raise InputError(f"a term must be a string of I, X, Y and Z, got {word!r:.60}")
    if len(word) > MAX_PAULI_QUBITS:
        raise InputError(
            f"the term {word[:20]}... has {len(word)} qubits, and the limit is {MAX_PAULI_QUBITS}"
        )
    if len(word) != len(first_word):
        raise InputError(
            f"the term {word[:60]} has {len(word)} letters,"
            f" and {first_word[:60]} has {len(first_word)}"
        )


def _parse_coefficient(word: Any, coefficient: Any) -> complex:
    """Return the `coefficient` of `word` as a finite complex number, or raise InputError."""
    try:
        is_number = isinstance(coefficient, Number) or np.asarray(coefficient).dtype.kind in "iufc"
        if is_number and not np.ndim(coefficient) and cmath.isfinite(value := complex(coefficient)):
            return value
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        f"the coefficient of the term {word!s:.60} must be a finite number, got {coefficient!r:.60}"
    )

"""The Jordan-Wigner transform: mode m is qubit m, and a_m = Z_0 … Z_(m-1) (X_m + iY_m)/2.

The operators of OpenFermion and PennyLane are read through their attributes, without importing
either library.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from khk_compile.errors import InputError
from khk_compile.tolerances import CANCELLED_COEFFICIENT

type LadderProduct = tuple[tuple[int, int], ...]  # (mode, 1 to create or 0 to annihilate)

_TENSOR_CLASSES = {"InteractionOperator", "QuadraticHamiltonian"}
_OPERATOR_CLASSES = {"FermionOperator", "FermiSentence", "FermiWord", *_TENSOR_CLASSES}
_LADDER_PATTERN = re.compile(r"([0-9]{1,9})(\^?)")
_SYMBOL_ACTIONS = {"+": 1, "-": 0}
_PAULI_BY_BITS = str.maketrans("0123", "IZXY")


def is_fermion_operator(operator: Any) -> bool:
    """Return whether `operator` is a fermionic operator of OpenFermion or PennyLane."""
    return not _OPERATOR_CLASSES.isdisjoint(_list_class_names(operator))


def _list_class_names(value: Any) -> list[str]:
    return [base.__name__ for base in type(value).__mro__]


def iterate_fermion_terms(operator: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the (term, coefficient) pairs of a framework's `operator`, a mapping or a list."""
    class_names = _list_class_names(operator)
    if not _TENSOR_CLASSES.isdisjoint(class_names):
        yield ((operator.n_qubits - 1, 1),), 0.0  # an idle last mode counts for the width
        for actions, tensor in operator.n_body_tensors.items():
            for modes in np.argwhere(tensor).tolist():
                yield tuple(zip(modes, actions, strict=True)), np.asarray(tensor)[*modes]
    elif "FermiWord" in class_names:
        yield operator, 1.0
    elif isinstance(terms := getattr(operator, "terms", operator), Mapping):
        if terms is not operator and "FermionOperator" not in class_names:
            raise InputError(f"expected fermionic terms, got a {class_names[0]}")
        yield from terms.items()
    else:
        for entry in terms if isinstance(terms, list | tuple | Iterator) else [terms]:
            if not (isinstance(entry, tuple | list) and len(entry) == 2):
                raise InputError(
                    'expected fermionic terms with coefficients, as in {"0^ 1": -1, "1^ 0": -1},'
                    f" got {entry!r:.60}"
                )
            yield entry[0], entry[1]


def parse_ladder_product(term: Any, max_modes: int) -> LadderProduct:
    """Return the operators of `term`: a string, a key of OpenFermion, or a `FermiWord`.

    Raises:
        InputError: `term` has another form, or a mode outside range(`max_modes`).
    """
    operators = term
    if isinstance(term, str):
        matches = map(_LADDER_PATTERN.fullmatch, term.split())
        operators = tuple(match and (int(match[1]), len(match[2])) for match in matches)
    elif "FermiWord" in _list_class_names(term):
        operators = tuple((mode, _SYMBOL_ACTIONS.get(s)) for (_, mode), s in sorted(term.items()))
    entries: tuple[Any, ...] = operators if isinstance(operators, tuple) else (None,)
    for entry in entries:
        is_pair = isinstance(entry, tuple) and len(entry) == 2
        if not (is_pair and isinstance(entry[0], Integral) and entry[1] in (0, 1)):
            raise InputError(
                f'a fermionic term must be like "0^ 1" or ((0, 1), (1, 0)), got {term!r:.60}'
            )
        if not 0 <= int(entry[0]) < max_modes:
            raise InputError(f"a mode must be from 0 to {max_modes - 1}, got {entry[0]}")
    return tuple((int(mode), int(action)) for mode, action in operators)


def apply_jordan_wigner(
    terms: Iterator[tuple[LadderProduct, complex]], max_words: int
) -> dict[str, complex]:
    """Return the coefficient of each Pauli word of `terms`, without the words that cancel.

    Raises:
        InputError: There are more than `max_words` words before those that cancel are dropped.
    """
    totals = defaultdict[tuple[int, int], complex](complex)
    magnitudes = defaultdict[tuple[int, int], float](float)
    mode_count = 1
    for product, coefficient in terms:
        x_mask = 0
        values = {0: coefficient}  # of X^x_mask Z^z_mask, by z_mask
        for mode, is_creation in product:
            mode_count = max(mode_count, mode + 1)
            bit = 1 << mode
            x_mask ^= bit
            next_values = defaultdict[int, complex](complex)
            for z_mask, value in values.items():  # times X Z…Z (1 ± Z)/2
                half = -value / 2 if z_mask & bit else value / 2
                next_values[z_mask ^ (bit - 1)] += half
                next_values[z_mask ^ (2 * bit - 1)] += half if is_creation else -half
            values = next_values
            if max(len(values), len(totals)) > max_words:
                raise InputError(f"the fermionic terms expand to over {max_words:,} Pauli words")
        for z_mask, value in values.items():
            totals[x_mask, z_mask] += value
            magnitudes[x_mask, z_mask] += abs(value)
    words = {
        _format_word(x, z, mode_count): total * (1, -1j, -1, 1j)[(x & z).bit_count() % 4]
        for (x, z), total in totals.items()
        if not abs(total) < CANCELLED_COEFFICIENT * magnitudes[x, z] and total
    }
    return words or ({"I" * mode_count: 0j} if totals else {})


def _format_word(x_mask: int, z_mask: int, width: int) -> str:
    """Return the Pauli word of X^`x_mask` Z^`z_mask`, whose bit q is qubit q."""
    digits = 2 * int(f"{x_mask:b}", 16) + int(f"{z_mask:b}", 16)
    return f"{digits:0{width}x}"[::-1].translate(_PAULI_BY_BITS)

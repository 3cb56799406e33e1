"""Convert Qiskit's operators and evolution gates. A projector in a term becomes a control."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp
from qiskit.synthesis import MatrixExponential, ProductFormula, SuzukiTrotter

from khk_compile import Block, Factor, InputError, PauliSum
from khk_compile.ir import Controlled, Evolution, PauliRotation
from khk_qiskit.instructions import AngleConverter

# The Pauli of which each letter is a function, and the value of a projector in that basis.
_AXES = dict(zip("IXYZ+-rl01", "IXYZXXYYZZ", strict=True))
_CONTROL_VALUES = dict(zip("+-rl01", (0, 1) * 3, strict=True))
_TO_Z = {"X": np.array([[1, 1], [1, -1]]) / 2**0.5, "Y": np.array([[1, -1j], [1j, -1]]) / 2**0.5}

type _Term = tuple[dict[int, str], Any]  # the letter on each qubit, and a coefficient


def to_pauli_sum(operator: Any) -> PauliSum:
    """Convert `operator` to a `PauliSum` whose words start at qubit 0. A list is summed."""
    if isinstance(operator, list) and operator:
        return PauliSum(term for part in operator for term in to_pauli_sum(part).items())
    if PauliSum.is_convertible(operator):
        return PauliSum(operator)
    if isinstance(operator, SparseObservable):
        operator = SparsePauliOp.from_sparse_observable(operator)
    if not isinstance(operator, SparsePauliOp | Pauli):
        raise InputError(f"operator must be a SparsePauliOp, got {operator!r:.60}")
    return PauliSum((label[::-1], value) for label, value in SparsePauliOp(operator).to_list())


def read_observables(observables: Any) -> list[PauliSum] | None:
    """Convert one operator, or a list of operators or labels, to Pauli sums. None stays None."""
    if observables is None:
        return None
    items = observables if isinstance(observables, list | tuple | PauliList) else [observables]
    try:
        return [to_pauli_sum(Pauli(item) if isinstance(item, str) else item) for item in items]
    except (InputError, QiskitError) as error:
        raise InputError(f"observables must be a list of SparsePauliOp: {error}") from None


def count_projectors(operator: Any) -> int:
    """Return the largest number of projectors in a term of `operator`."""
    terms = operator.to_sparse_list() if isinstance(operator, SparseObservable) else ()
    return max((sum(letter in _CONTROL_VALUES for letter in word) for word, *_ in terms), default=0)


def read_evolution(
    gate: Any, qubits: tuple[int, ...], converter: AngleConverter
) -> list[Factor] | None:
    """Return the factors of `gate` in the order of its `synthesis`, or None if unsupported."""
    synthesis = gate.synthesis
    if isinstance(synthesis, MatrixExponential):
        return _read_exact_evolution(gate.operator, converter.from_qiskit(gate.time), qubits)
    is_product_formula = isinstance(synthesis, ProductFormula) and not synthesis.insert_barriers
    if not is_product_formula or synthesis.atomic_evolution is not None:
        return None
    terms = synthesis.expand(gate)
    return _build_rotations([(*term, converter.from_qiskit(x)) for *term, x in terms], qubits)


def build_projector_evolution(
    operator: SparseObservable, time: Any, steps: int | None, order: int | None
) -> list[Factor]:
    """Return the factors of `evolve` for an `operator` with projectors, and a core `time`."""
    qubits = tuple(range(operator.num_qubits))
    Evolution((0,), PauliSum({"Z": 1}), time, steps, order)  # validates the arguments
    if steps is None:
        return _read_exact_evolution(operator, time, qubits, order)
    terms = SuzukiTrotter(order or 2, steps).expand(PauliEvolutionGate(operator, 1.0))
    return _build_rotations([(*term, time * float(x)) for *term, x in terms], qubits)


def _build_rotations(terms: list[Any], qubits: tuple[int, ...]) -> list[Factor]:
    """Return the factors of `terms`, each a word, its indices into `qubits` and an angle."""
    return [
        factor
        for word, indices, angle in terms
        for factor in _build_rotation(
            {qubits[k]: letter for k, letter in zip(indices, word, strict=True)}, angle
        )
    ]


def _read_exact_evolution(
    operator: Any, time: Any, qubits: tuple[int, ...], order: int | None = None
) -> list[Factor]:
    """Return exp(-i `time` `operator`).

    Projectors that all terms share, or that are in a term which commutes with all others, become
    controls. The remaining ones are expanded, as the bounds on a product formula need Pauli words.
    """
    if not count_projectors(operator):
        return [Evolution(qubits, to_pauli_sum(operator), time)]
    terms: list[_Term] = [
        (dict(zip(indices, word, strict=True)), coefficient)
        for word, indices, coefficient in operator.simplify(0).to_sparse_list()
    ]
    common = set.intersection(*({*letters.items()} for letters, _ in terms or [({}, 0)]))
    shared = {index: letter for index, letter in sorted(common) if letter in _CONTROL_VALUES}
    targets = [index for index in range(len(qubits)) if index not in shared]
    factors: list[Factor] = []
    remainder = []
    for all_letters, coefficient in terms:
        letters = {index: letter for index, letter in all_letters.items() if index not in shared}
        is_plain = bool(letters) and _CONTROL_VALUES.keys().isdisjoint(letters.values())
        if is_plain or not all(_commute(all_letters, other) for other, _ in terms):
            remainder.append(
                ("".join(letters.values()), [*map(targets.index, letters)], coefficient)
            )
        else:
            angle = 2 * PauliSum({"I": coefficient})["I"] * time  # the sum rejects a complex number
            factors += _build_rotation({qubits[k]: x for k, x in letters.items()}, angle)
    if remainder:
        hamiltonian = to_pauli_sum(SparseObservable.from_sparse_list(remainder, len(targets)))
        factors.append(Evolution(tuple(qubits[k] for k in targets), hamiltonian, time, None, order))
    return _apply_projectors(factors, {qubits[k]: letter for k, letter in shared.items()})


def _commute(first: dict[int, str], second: dict[int, str]) -> bool:
    """Return whether two terms commute. It may return False although they do."""
    pairs = [first[index] + second[index] for index in first.keys() & second.keys()]
    if any(pair in "+-+ rlr 010" for pair in pairs):  # the product of the terms is zero
        return True
    conflicts = [pair for pair in pairs if _AXES[pair[0]] != _AXES[pair[1]]]
    return len(conflicts) % 2 == 0 and not "".join(conflicts).strip("XYZ")


def _build_rotation(letters: dict[int, str], angle: Any) -> list[Factor]:
    """Return exp(-i `angle`/2 T), where the term T has these `letters` by qubit."""
    projectors = {qubit: x for qubit, x in letters.items() if x in _CONTROL_VALUES}
    paulis = {qubit: x for qubit, x in letters.items() if qubit not in projectors} or {0: "I"}
    rotation = PauliRotation(tuple(paulis), "".join(paulis.values()), angle)
    return _apply_projectors([rotation], projectors)


def _apply_projectors(body: Sequence[Factor], projectors: dict[int, str]) -> list[Factor]:
    """Return `body`, restricted to the subspace of these `projectors` by qubit."""
    if not projectors:
        return [*body]
    changes = [Block((q,), _TO_Z[_AXES[x]]) for q, x in projectors.items() if _AXES[x] != "Z"]
    values = [_CONTROL_VALUES[letter] for letter in projectors.values()]
    return [*changes, Controlled(body, projectors, values), *changes]

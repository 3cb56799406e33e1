"""Exact circuits for free fermions, of a size that does not grow with the time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from khk_compile.cartan import quadratic
from khk_compile.cartan.fermions import GivensElimination, eliminate_blocks, eliminate_in_segments
from khk_compile.core.options import Options
from khk_compile.errors import AccuracyError
from khk_compile.gates.cz import CX
from khk_compile.ir import Factor, PauliRotation
from khk_compile.ir.circuits import invert_to_blocks
from khk_compile.ir.factors import Block, make_block
from khk_compile.ir.parameters import Angle, Expression
from khk_compile.ir.pauli_rotation import make_rotation
from khk_compile.linalg.arrays import IntArray, RealArray, compute_max_entry
from khk_compile.pauli.matrices import PAULI_MATRICES
from khk_compile.pauli.rotations import Rotations
from khk_compile.pauli.words import ALPHABET, X, Z, build_controlled_pauli, decode_word
from khk_compile.synthesis.evolution.jordan_wigner import (
    QuadraticForm,
    list_local_frames,
    read_quadratic_form,
)
from khk_compile.synthesis.evolution.majorana_frames import list_clifford_frames
from khk_compile.synthesis.evolution.step_counts import AccuracyGoal
from khk_compile.synthesis.evolution.terms import Terms
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import CLEARED_ENTRY, NEGLIGIBLE, ONE_QUBIT_ROUNDING

_MAX_RING_QUBITS = 300  # a ring's circuit is dense at any time
_MAX_THRESHOLD_ATTEMPTS = 6
_MIN_GAIN = 0.005  # the fraction of gates that an attempt must save for another to follow
_MAX_TRUNCATION_ERROR = 0.05  # with more error, the circuit's sign is hard to determine
_TRADED_THRESHOLDS = 0.3 / 2.0 ** np.arange(12)
_CNOTS_PER_GATE = 2


class FermionCircuit(NamedTuple):
    """Factors in time order, with bounds on their spectral and root-mean-square error."""

    factors: list[Factor]
    error: float = 0.0
    rms: float = 0.0


def find_quadratic_form(terms: Terms, in_any_encoding: bool) -> QuadraticForm | None:
    """Return `terms` as a quadratic Hamiltonian, or None if they are not free fermions.

    With `in_any_encoding`, Clifford frames are tried, and otherwise frames of one-qubit gates.
    """
    frames = list_clifford_frames(terms) if in_any_encoding else list_local_frames(terms)
    best = None
    for form in filter(None, (read_quadratic_form(terms, frame) for frame in frames)):
        if not form.needs_parity:
            return form
        best = best or form
    return best if len(terms.qubits) <= _MAX_RING_QUBITS else None


def build_fermion_circuit(
    terms: Terms, form: QuadraticForm, time: Angle, accuracy: AccuracyGoal, model: CostModel
) -> FermionCircuit:
    """Return the circuit for the evolution under `terms` for `time`, phase included.

    Raises:
        AccuracyError: The circuit's sign could not be determined.
    """
    if isinstance(time, Expression):
        circuit = FermionCircuit(_build_symbolic_circuit(form, time))
    elif form.conserved is not None:
        circuit = FermionCircuit(_build_two_sector_circuit(form, time))
    else:
        circuit = _build_truncated_circuit(form, time, accuracy, model)
    inner = (gate for f in circuit.factors for gate in _eliminate_parity_qubit(f, form.frame.chain))
    factors = *_to_factors(form.frame.clifford), *inner, *_to_factors(form.frame.clifford.invert())
    return circuit._replace(factors=[factor.map_qubits(terms.qubits) for factor in factors])


def _build_truncated_circuit(
    form: QuadraticForm, time: float, accuracy: AccuracyGoal, model: CostModel
) -> FermionCircuit:
    """Return the cheapest circuit within `accuracy`, omitting gates outside the light cone."""

    def compute_cost(elimination: GivensElimination) -> float:
        return model.compute_blocks_cost(
            elimination.pairs, [_CNOTS_PER_GATE] * elimination.gate_count
        ).total

    rotation = quadratic.exponentiate_antisymmetric(generator := time * form.generators[0])
    options = model.options
    methods = [eliminate_blocks, eliminate_in_segments] if options.idle_cost else [eliminate_blocks]
    atol = min(accuracy.atol, _MAX_TRUNCATION_ERROR)
    sequential, *shallow = (
        _search_threshold(method, rotation, atol, options) for method in methods
    )
    elimination = min(
        [sequential, *(e for e in shallow if quadratic.bound_truncation_error(e)[0] <= atol)],
        key=compute_cost,
    )
    gates = quadratic.build_even_gates(elimination)
    sign = _compute_sign(gates, generator)
    if accuracy.loss_per_gate:  # the phase then counts only as far as `atol` was given
        thresholds = (threshold for threshold in _TRADED_THRESHOLDS if not options.is_expired)
        alternatives = (
            method(rotation, threshold) for threshold in thresholds for method in methods
        )
        allowed = (
            e for e in alternatives if quadratic.bound_truncation_error(e)[0] <= accuracy.max_error
        )
        elimination = min(
            chain([elimination], allowed),
            key=lambda e: accuracy.compute_loss(
                compute_cost(e), quadratic.bound_truncation_error(e)[1]
            ),
        )
        gates = quadratic.build_even_gates(elimination)
        sign = quadratic.find_global_sign(gates, generator) or 1
    phase = make_block((0,), sign * PAULI_MATRICES[0])
    return FermionCircuit(
        _map_to_chain([phase, *gates], form), *quadratic.bound_truncation_error(elimination)
    )


def _search_threshold(
    method: Callable[[RealArray, float], GivensElimination],
    rotation: RealArray,
    atol: float,
    options: Options,
) -> GivensElimination:
    """Return the shortest elimination of `rotation` by `method` whose error is within `atol`.

    The error is roughly proportional to the threshold below which entries are neglected.
    """
    best = None
    threshold = atol / len(rotation)
    for _ in range(_MAX_THRESHOLD_ATTEMPTS):
        elimination = method(rotation, threshold := max(threshold, CLEARED_ENTRY))
        error = quadratic.bound_truncation_error(elimination)[0]
        if error <= atol or threshold == CLEARED_ENTRY:
            has_improved = (
                best is None or elimination.gate_count < (1 - _MIN_GAIN) * best.gate_count
            )
            best = elimination if best is None or elimination.gate_count < best.gate_count else best
            is_final = error > atol or error <= NEGLIGIBLE * len(rotation)
            if is_final or not has_improved or options.is_expired:
                break
        threshold *= 0.95 * atol / error
    return best or method(rotation, CLEARED_ENTRY)


def _build_two_sector_circuit(form: QuadraticForm, time: float) -> list[Factor]:
    """Return a circuit in which the conserved word selects one of two Gaussian unitaries.

    The word's eigenvalue sets the sign of the angles in one layer of Rz.
    """
    generators = [time * generator for generator in form.generators]
    first, angles, last = _demultiplex_rotations(
        *map(quadratic.exponentiate_antisymmetric, generators)
    )
    signs = []
    for sector, generator in zip((1, -1), generators, strict=True):
        layer = [
            make_rotation((q,), "Z", sector * angle) for q, angle in enumerate(angles.tolist())
        ]
        middle = (make_block(rotation.qubits, rotation.unitary()) for rotation in layer)
        signs.append(_compute_sign([*first, *middle, *last], generator))
    middle_layer = _build_signed_layer(form, angles.tolist(), *signs)
    return [*_map_to_chain(first, form), *middle_layer, *_map_to_chain(last, form)]


def _build_symbolic_circuit(form: QuadraticForm, time: Expression) -> list[Factor]:
    """Return K†, then the only rotations that depend on the symbolic `time`, and then K."""
    modes, energies = zip(*map(quadratic.compute_normal_modes, form.generators), strict=True)
    mean_energies = np.mean(energies, axis=0)
    middle = _map_to_chain(
        [make_rotation((q,), "Z", time * e) for q, e in enumerate(mean_energies.tolist()) if e],
        form,
    )
    if form.conserved is None:
        outer = _map_to_chain(_build_gaussian_gates(modes[0]), form)
        return [*invert_to_blocks(outer), *middle, *outer]
    first, angles, last = _demultiplex_rotations(*modes)
    before, after = _map_to_chain(first, form), _map_to_chain(last, form)
    half_differences = ((energies[0] - energies[1]) / 2).tolist()
    return [
        *invert_to_blocks(after),
        *_build_signed_layer(form, (-angles).tolist()),
        *invert_to_blocks(before),
        *middle,
        *_build_signed_layer(
            form, [time * half_difference for half_difference in half_differences]
        ),
        *before,
        *_build_signed_layer(form, angles.tolist()),
        *after,
    ]


def _build_gaussian_gates(rotation: RealArray) -> list[Block]:
    return quadratic.build_even_gates(eliminate_blocks(rotation, CLEARED_ENTRY))


def _demultiplex_rotations(
    plus: RealArray, minus: RealArray
) -> tuple[list[Block], RealArray, list[Block]]:
    """Return the gates before and after, and the Rz angles that select `plus` or `minus`."""
    first, angles, last = quadratic.demultiplex_rotations(plus, minus)
    return _build_gaussian_gates(first), angles, _build_gaussian_gates(last)


def _compute_sign(gates: Sequence[Block], generator: RealArray) -> int:
    """Return the sign of `gates` relative to exp(`generator`), or raise AccuracyError."""
    if (sign := quadratic.find_global_sign(gates, generator)) is None:
        raise AccuracyError("the phase of a free-fermion circuit does not match its evolution")
    return sign


def _build_signed_layer(
    form: QuadraticForm, angles: Sequence[Angle], plus_sign: int = 1, minus_sign: int = 1
) -> list[Factor]:
    """Return Rz(±`angles`) on the chain for the eigenvalues ±1 of the conserved word.

    The two sectors are also multiplied by `plus_sign` and `minus_sign`.
    """
    conserved: IntArray = np.asarray(form.conserved)
    support = sorted(np.flatnonzero(conserved).tolist(), key=lambda q: q not in form.frame.chain)
    target, pauli = support[-1], int(conserved[support[-1]])
    parity_gates = [
        make_block(
            (q, target), build_controlled_pauli((0, 1, conserved[q], X if pauli == Z else Z))
        )
        for q in support[:-1]
    ]
    outside: list[Factor] = []
    inside: list[Factor] = [
        make_block((target,), plus_sign * PAULI_MATRICES[pauli * (plus_sign != minus_sign)])
    ]
    for qubit, angle in zip(form.frame.chain, angles, strict=True):
        if qubit == target:  # its Z cancels that of the parity
            outside.append(make_rotation(tuple(support[:-1]), "Z" * len(parity_gates), angle))
        else:
            inside.append(make_rotation((qubit, target), f"Z{ALPHABET[pauli]}", angle))
    return [*outside, *parity_gates, *inside, *reversed(parity_gates)]


def _map_to_chain(factors: Sequence[Factor], form: QuadraticForm) -> list[Factor]:
    """Relabel `factors` from chain positions to qubits. The extra parity qubit becomes -1."""
    qubit_map = [*form.frame.chain, -1]
    return [factor.map_qubits(qubit_map) for factor in factors]


def _eliminate_parity_qubit(factor: Factor, qubits: list[int]) -> list[Factor]:
    """Rewrite a `factor` on the extra qubit -1 as gates that depend on the parity of `qubits`."""
    if factor.qubits[-1] != -1:
        return [factor]
    if isinstance(factor, PauliRotation):
        return [make_rotation(tuple(qubits), "Z" * len(qubits), factor.angle)]
    matrix = (
        factor.unitary()
        if len(factor.qubits) == 2
        else np.kron(PAULI_MATRICES[0], factor.unitary())
    )
    # The gate on the last qubit, for even and odd parity of the others.
    even, odd = matrix[np.ix_([0, 3], [0, 3])], matrix[np.ix_([1, 2], [1, 2])]
    if len(qubits) == 1 or compute_max_entry(even - odd) <= ONE_QUBIT_ROUNDING:
        return [make_block((qubits[-1],), even)]
    ladder = [make_block(pair, CX.matrix) for pair in pairwise(qubits[:-1])]
    return [*ladder, make_block(tuple(qubits[-2:]), block_diag(even, odd)), *reversed(ladder)]


def _to_factors(rotations: Rotations) -> Iterator[Factor]:
    for qubits, paulis, angle in rotations.to_tuples():
        yield make_rotation(tuple(qubits.tolist()), decode_word(paulis), angle)

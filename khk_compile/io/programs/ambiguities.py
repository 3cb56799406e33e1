"""Reject a gate call whose operator differs between two interpretations of OpenQASM 3.

Qiskit and the specification disagree on the phase of U, and on the wrapping of an `input angle`.
Each call is expanded under both. A difference only in the global phase is accepted.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from khk_compile.errors import InputError
from khk_compile.io.programs.angles import describe_wrapping, find_windings
from khk_compile.io.programs.definitions import GateCall
from khk_compile.io.programs.unrolling import Qubits, Unrolled, Unroller, apply_gates
from khk_compile.ir import Controlled, Factor
from khk_compile.ir.factors import MAX_QUBITS
from khk_compile.ir.parameters import Angle, Expression
from khk_compile.linalg.arrays import ComplexArray, compute_relative_phase
from khk_compile.tolerances import AMBIGUITY_ATOL


def check_u_phase(call: GateCall, angles: Sequence[Angle], qubits: Qubits) -> None:
    """Raise InputError if the phase convention of U, u2 and u3 changes the operator of `call`."""
    if not call.modifiers and call.gate.body is None:
        return
    point = _sample_point(angles)
    numbers = [a.evaluate(point) if isinstance(a, Expression) else a for a in angles]
    if not _is_same_operator(
        *(
            Unroller(uses_spec_phases).expand_call(call, numbers, qubits)
            for uses_spec_phases in (False, True)
        )
    ):
        raise call.statement.build_error(
            "the result depends on the phase of U, u2 or u3 under a modifier, on which Qiskit and"
            " the OpenQASM 3 specification differ; give --u-phase qiskit for a file that Qiskit"
            " wrote, or --u-phase spec"
        )


def check_angle_wrapping(
    call: GateCall, angles: Sequence[Angle], qubits: Qubits, uses_spec_phases: bool
) -> None:
    """Raise InputError if the operator of `call` depends on a winding parameter in `angles`.

    The operator is piecewise analytic in the inputs, so it is compared at one generic point.
    """
    windings = {key: name for angle in angles for key, name in find_windings(angle).items()}
    if not windings:
        return
    point = _sample_point(angles) | dict.fromkeys(windings, 0)

    def expand_at(values: dict[str, float]) -> list[Unrolled]:
        numbers = [a.evaluate(values) if isinstance(a, Expression) else a for a in angles]
        return list(Unroller(uses_spec_phases).expand_call(call, numbers, qubits))

    for winding, name in windings.items():
        try:
            reference = expand_at(point)
            is_periodic = all(
                _is_same_operator(reference, expand_at(point | {winding: winding_number}))
                for winding_number in (-1, 1)
            )
        except InputError:  # a function in the gate's body is undefined at a shifted angle
            is_periodic = False
        if not is_periodic:
            raise call.statement.build_error(describe_wrapping(name))


def _sample_point(angles: Sequence[Angle]) -> dict[str, float]:
    """Return a generic value for each parameter of `angles`."""
    names = [name for angle in angles if isinstance(angle, Expression) for name, _ in angle.slopes]
    samples = np.random.default_rng(0).uniform(0.1, 0.9, len(names)).tolist()
    return dict(zip(names, samples, strict=True))


def _is_same_operator(first: Iterable[Unrolled], second: Iterable[Unrolled]) -> bool:
    """Return whether two expansions of one call are equal up to a global phase."""
    pairs = [
        (left, right)
        for left, right in zip(first, second, strict=True)
        if isinstance(left, Factor) and isinstance(right, Factor)
    ]
    if all(_is_same_gate(*pair) for pair in pairs):
        return True
    # The differences may cancel within the call, so compare the actions on a generic state.
    qubits = sorted({qubit for block, _ in pairs for qubit in block.qubits})
    if len(qubits) > MAX_QUBITS:
        return False
    state = np.exp(1j * np.random.default_rng(0).uniform(0, 2 * np.pi, 2 ** len(qubits)))
    return _is_equal_up_to_phase(
        *(apply_gates(blocks, qubits, state) for blocks in zip(*pairs, strict=True))
    )


def _is_same_gate(left: Factor, right: Factor) -> bool:
    """Return whether two gates are equal up to a phase. Under controls, the phases must agree."""
    if not isinstance(left, Controlled):
        return _is_equal_up_to_phase(left.unitary(), right.unitary())
    matrices = zip(_iterate_body_matrices(left), _iterate_body_matrices(right), strict=True)
    return all(np.abs(first - second).max() <= AMBIGUITY_ATOL for first, second in matrices)


def _iterate_body_matrices(gate: Factor) -> Iterator[ComplexArray]:
    if isinstance(gate, Controlled):
        for factor in gate.local_body:
            yield from _iterate_body_matrices(factor)
    else:
        yield gate.unitary()


def _is_equal_up_to_phase(left: ComplexArray, right: ComplexArray) -> bool:
    return bool(np.abs(compute_relative_phase(left, right) * left - right).max() <= AMBIGUITY_ATOL)

"""Convert gates, matrices and angles between Qiskit and the core."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit import circuit as qiskit_circuit
from qiskit.circuit import Gate, ParameterExpression, library
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from khk_compile import InputError, NativeGate, Parameter
from khk_compile.ir import Expression

STANDARD_GATES = library.get_standard_gate_name_mapping()
MATRIX_GATES = library.UnitaryGate | library.DiagonalGate | library.HamiltonianGate

# The gates that have the same name in a DAG and in Qiskit.
_GATE_CLASSES = {
    name: STANDARD_GATES[name].base_class for name in ("cx", "cz", "iswap", "ecr", "rzz")
}
_AFFINE_SAMPLE_POINTS = (0.37, -1.9)
_XX_PLUS_YY_ANGLES = {"sqrt_iswap": -np.pi / 2, "sqrt_iswap_inv": np.pi / 2}


def to_qiskit_gate(key: str | NativeGate, angles: Sequence[Any]) -> Gate:
    """Return the Qiskit gate for the DAG gate `key` with `angles`, in the same qubit order."""
    if key in _GATE_CLASSES or key in ("rx", "ry", "rz"):
        return STANDARD_GATES[key].base_class(*angles)
    if key in _XX_PLUS_YY_ANGLES:
        return library.XXPlusYYGate(_XX_PLUS_YY_ANGLES[str(key)])
    gate = NativeGate.of(key)
    if isinstance(gate.origin, Gate):
        return gate.origin.copy() if gate.origin.mutable else gate.origin
    return library.UnitaryGate(reverse_qubits(gate.matrix), label=gate.name, check_input=False)


def to_gate_option(gate: Any) -> Any:
    """Convert `gate` to a value for `Options.gate`.

    `gate` is a name, a Qiskit gate or its class, a matrix in Qiskit's qubit order, or a mapping
    from qubit pairs to these.
    """
    if isinstance(gate, Mapping):
        return {pair: to_gate_option(value) for pair, value in gate.items()}
    if isinstance(gate, type) and gate in _GATE_CLASSES.values():
        return next(name for name, gate_class in _GATE_CLASSES.items() if gate_class is gate)
    if isinstance(gate, str | NativeGate):
        return gate
    if not isinstance(gate, Gate):
        native_gate = NativeGate.of(gate.data if isinstance(gate, Operator) else gate)
        return NativeGate(reverse_qubits(native_gate.matrix))
    is_named = isinstance(gate, _GATE_CLASSES.get(gate.name, ()))
    if is_named and (has_free_angle(gate) or not gate.params):
        return gate.name
    if gate.num_qubits != 2:
        raise InputError(f"gate must act on two qubits, but {gate.name} acts on {gate.num_qubits}")
    if has_free_angle(gate):
        raise InputError(
            f"gate {gate.name} must have its angles bound; only RZZGate may have a free angle"
        )
    name = re.sub(r"^[^A-Za-z]+|[^A-Za-z0-9_]", "", gate.name)[:64] or "gate"
    return NativeGate(reverse_qubits(compute_matrix(gate)), name, origin=gate)


def reverse_qubits(matrices: Any) -> Any:
    """Reverse the qubit order of `matrices`, with shape (..., 2^n, 2^n).

    Qubit 0 is the most significant bit in the core and the least significant in Qiskit.
    """
    size = matrices.shape[-1]
    order = np.arange(size).reshape([2] * (size.bit_length() - 1)).T.ravel()
    return matrices[..., order[:, None], order]


def is_standard(op: Any) -> bool:
    """Return whether `op` is one of Qiskit's standard gates, and not only named like one."""
    standard_class = getattr(STANDARD_GATES.get(op.name), "base_class", ())
    return isinstance(op, Gate) and isinstance(op, standard_class)


def has_free_angle(gate: Gate) -> bool:
    """Return whether `gate` has an unbound parameter.

    `Gate.is_parameterized` misses the parameters of controlled gates.
    """
    return any(getattr(angle, "parameters", None) for angle in gate.params)


def iterate_nested(op: Any, qubits: Sequence[Any] = ()) -> Iterator[tuple[Any, Sequence[Any]]]:
    """Yield `op` and each operation in its control-flow blocks, with its subset of `qubits`."""
    yield op, qubits
    for block in getattr(op, "blocks", ()):
        qubit_map = dict(zip(block.qubits, qubits, strict=False))
        for item in block.data:
            yield from iterate_nested(item.operation, [qubit_map.get(q) for q in item.qubits])


def compute_matrix(operation: Any) -> Any:
    """Return the matrix of `operation`, which is a gate, a circuit or an `Operator`."""
    try:
        return Operator(operation).data
    except (QiskitError, TypeError) as error:
        raise InputError(f"this {type(operation).__name__} has no matrix: {error}") from None


class AngleConverter:
    """A converter of angles between Qiskit and the core.

    A Qiskit expression that is not affine becomes one core `Parameter`.
    """

    def __init__(self) -> None:
        self._names: dict[Any, str] = {}
        self._qiskit_expressions: dict[str, Any] = {}

    def from_qiskit(self, value: Any) -> Any:
        """Return the Qiskit angle `value` as a float or a core `Expression`."""
        if not getattr(value, "parameters", None):
            if complex(value).imag:
                raise InputError(f"an angle must be real, got {value}")
            return complex(value).real
        if (
            isinstance(value, qiskit_circuit.Parameter)
            or (affine := _extract_affine_form(value)) is None
        ):
            name = self._names.setdefault(value, f"{len(self._names):06}")
            self._qiskit_expressions[name] = value
            return Parameter(name)
        return Expression.sum(
            [
                affine[1],
                *(coefficient * self.from_qiskit(p) for p, coefficient in affine[0].items()),
            ]
        )

    def to_qiskit(self, angle: Any) -> Any:
        """Return the core `angle` as a float or a Qiskit expression.

        A parameter that `from_qiskit` did not create becomes a Qiskit `Parameter` of the same name.
        """
        if not isinstance(angle, Expression):
            return angle
        for name, _ in angle.slopes:
            if name not in self._qiskit_expressions:
                self._qiskit_expressions[name] = qiskit_circuit.Parameter(name)
        return angle.evaluate(self._qiskit_expressions)


def _extract_affine_form(value: ParameterExpression) -> tuple[dict[Any, float], float] | None:
    """Return the coefficients and the constant of `value`, or None if it is not affine.

    A gradient misses discontinuities, so the result is checked at sample points.
    """
    parameters = sorted(value.parameters, key=str)
    try:
        coefficients = {parameter: float(value.gradient(parameter)) for parameter in parameters}
        constant = float(value.bind(dict.fromkeys(parameters, 0.0)))
        samples = [float(value.bind(dict.fromkeys(parameters, x))) for x in _AFFINE_SAMPLE_POINTS]
    except (TypeError, ValueError, RuntimeError, ZeroDivisionError):
        return None
    expected = (constant + x * sum(coefficients.values()) for x in _AFFINE_SAMPLE_POINTS)
    return (coefficients, constant) if all(map(math.isclose, samples, expected)) else None

"""Recognise the PennyLane operators that are given by a matrix or a state vector."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pennylane as qml

from khk_compile.api import MAX_GRADIENT_QUBITS, MAX_QUBITS, MAX_STATE_QUBITS
from khk_pennylane.block_encoding import KHKBlockEncode
from khk_pennylane.decomposition import is_traced, is_variable
from khk_pennylane.drop_in_operators import KHKUnitary
from khk_pennylane.evolution import as_evolution

_MATRIX_CLASSES = qml.QubitUnitary, qml.DiagonalQubitUnitary, KHKUnitary
_DERIVED_MATRIX_CLASSES = qml.BlockEncode, qml.SpecialUnitary  # they have gradients of their own
_STATE_CLASSES = qml.StatePrep, qml.MottonenStatePreparation, qml.MultiplexerStatePreparation
_WRAPPER_CLASSES = qml.ops.Controlled, qml.ops.Adjoint, qml.ops.Pow


def iterate_operators(op: Any) -> Iterator[Any]:
    """Yield `op` and, recursively, the operators among its operands and hyperparameters."""
    yield op
    for operand in iterate_operands(op):
        yield from iterate_operators(operand)


def iterate_operands(op: Any) -> Iterator[Any]:
    """Yield the operators among the operands and hyperparameters of `op`."""
    return (value for value in _iterate_attributes(op) if isinstance(value, qml.operation.Operator))


def _iterate_attributes(op: Any) -> Iterator[Any]:
    """Yield the operands and hyperparameters of `op`, with lists and tuples unpacked."""
    for value in (*getattr(op, "operands", ()), *op.hyperparameters.values()):
        yield from value if isinstance(value, list | tuple) else [value]


def _iterate_parameters(op: Any) -> Iterator[Any]:
    """Yield the parameters of `op`, with those that `op.data` omits.

    Examples are the coefficients of an `Evolution`'s generator, and the weights of `IQP`.
    """
    for part in iterate_operators(op):
        yield from part.data
        if not (isinstance(part, qml.ops.Pow) and isinstance(part.z, np.ndarray)):
            yield from (value for value in _iterate_attributes(part) if hasattr(value, "dtype"))


def is_constant(op: Any) -> bool:
    """Return whether no parameter of `op` is trainable or traced."""
    return not any(map(is_traced, _iterate_parameters(op)))


def has_constant_matrix(op: Any) -> bool:
    """Return whether `op` has one constant matrix, and so may be merged with its neighbours."""
    has_variable = any(qml.math.ndim(data) == 0 and is_variable(data) for data in op.data)
    return not has_variable and op.batch_size is None and is_constant(op)


def unwrap_operator(op: Any) -> Any:
    """Return the base of `op` inside any controls, adjoints and powers."""
    while isinstance(op, _WRAPPER_CLASSES):
        op = op.base
    return op


def is_matrix(op: Any) -> bool:
    """Return whether `op` is compiled as one matrix."""
    base = unwrap_operator(op)
    if len(op.wires) > MAX_QUBITS:
        return False
    if isinstance(base, _DERIVED_MATRIX_CLASSES):
        return is_constant(op) or len(op.wires) <= MAX_GRADIENT_QUBITS
    if isinstance(base, qml.QSVT):
        # As one matrix, the entire QSVT costs no more than a single block encoding.
        encoding = base.hyperparameters["UA"]
        is_repeated = len(base.hyperparameters["projectors"]) > 2
        is_generic = is_matrix(encoding) or (isinstance(encoding, KHKBlockEncode) and is_repeated)
        is_dense = is_generic and encoding.has_matrix and encoding.wires == base.wires
        return is_dense and is_constant(op)
    return isinstance(base, _MATRIX_CLASSES)


def compute_operator_matrix(op: Any) -> Any:
    """Return the matrix of `op`, preserving its gradient."""
    if isinstance(op, KHKUnitary):
        return op.data[0]
    if isinstance(op, qml.ops.Pow) and op.base.has_matrix:  # its own matrix loses gradients
        return KHKUnitary(compute_operator_matrix(op.base), op.wires).pow(op.z)[0].data[0]
    return op.sparse_matrix() if op.has_sparse_matrix and not op.has_matrix else op.matrix()


def is_constant_state(op: Any) -> bool:
    """Return whether `op` prepares a constant state that is small enough to compile."""
    return is_state_preparation(op) and is_constant(op) and len(op.wires) <= MAX_STATE_QUBITS


def is_state_preparation(op: Any) -> bool:
    """Return whether the data of `op` is a state vector."""
    return isinstance(op, _STATE_CLASSES)


def may_contain_matrix(op: Any) -> bool:
    """Return whether a matrix or an evolution may occur in the decomposition of `op`."""
    if isinstance(op, qml.operation.StatePrepBase):
        return isinstance(op, qml.MPSPrep) and bool(op.hyperparameters["work_wires"])
    return not isinstance(op, qml.Hermitian) and any(map(_may_create_matrix, iterate_operators(op)))


def _may_create_matrix(op: Any) -> bool:
    shapes = [qml.math.shape(data) for data in op.data]
    return (
        any(len(shape) > 1 and shape[-1] == shape[-2] for shape in shapes)
        or is_matrix(op)
        or isinstance(op, qml.HilbertSchmidt)
        or as_evolution(op) is not None
        # A user's class, or a template's quantum function, may apply any operator.
        or not type(op).__module__.startswith(("pennylane.", "khk_pennylane.gate_objects"))
        or any(map(callable, op.hyperparameters.values()))
    )

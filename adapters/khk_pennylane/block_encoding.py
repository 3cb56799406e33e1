"""`KHKBlockEncode`, a block encoding that specifies only its top left block."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pennylane as qml
import scipy.sparse

from khk_compile import FactorDAG, InputError
from khk_compile.api import CouplingKeywords, OptionKeywords, block_to_dag
from khk_pennylane.decomposition import compile_constant_array, is_traced, to_numpy
from khk_pennylane.drop_in_operators import CompiledOperator, read_settings
from khk_pennylane.operations import create_operations, to_gate_records, validate_wires


class KHKBlockEncode(CompiledOperator):
    """A unitary whose top left block is `A`, in about half the gates of `qml.BlockEncode`.

    Its other blocks are those of its circuit, so they depend on the options. `qml.QSVT` accepts it.

    Args:
        A: A constant matrix of spectral norm at most 1. It may be complex or rectangular.
        wires: The ancilla, and then ceil(log2(max(A.shape))) wires for the data.
        gate: As in `KHKUnitary`.
        id: A label for drawings.
        **options: Those of `khk_compile.block_encode`. Their pairs of qubits are wire labels.

    Raises:
        InputError: `A`, the wires or an option is invalid, or `A` is trainable.

    >>> op = KHKBlockEncode([[0.1, 0.2], [0.3, 0.4]], wires=["ancilla", 0])
    >>> qml.matrix(op)[:2, :2].real.round(12).tolist()
    [[0.1, 0.2], [0.3, 0.4]]
    """

    num_params = 1
    ndim_params = (2,)
    grad_method = None

    def __init__(
        self,
        A: Any,
        wires: Any,
        gate: Any = "cx",
        id: str | None = None,
        **options: Unpack[CouplingKeywords],
    ) -> None:
        labels = validate_wires(wires)
        if scipy.sparse.issparse(A):
            A = block_to_dag(A).stacks[0].values[0]
        if isinstance(A, list | tuple) or not qml.math.is_abstract(A):
            num_qubits = block_to_dag(_to_constant(A)).num_qubits
            if num_qubits != len(labels):
                raise InputError(
                    f"wires must have {num_qubits} labels for A of shape {np.shape(A)},"
                    f" got {len(labels)}"
                )
        self._hyperparameters = read_settings({"gate": gate, **options}, labels)
        super().__init__(A, wires=labels)
        self._id = id

    def matrix(self, wire_order: Any = None) -> Any:
        """Return the matrix of the circuit, on `wire_order` if that is given."""
        dag = _compile_block(self.data[0], list(self.wires), self.hyperparameters)
        return qml.math.expand_matrix(dag.unitary(), self.wires, wire_order)

    @staticmethod
    def compute_decomposition(A: Any, wires: Any, **options: Unpack[OptionKeywords]) -> list[Any]:
        """Return the circuit for `A` as `Rot`, the two-qubit gate and `GlobalPhase`."""
        labels = validate_wires(wires)
        dag = _compile_block(A, labels, read_settings(options, labels))
        return create_operations(to_gate_records(dag, labels), labels)


def _compile_block(A: Any, wires: Sequence[Hashable], settings: Mapping[str, Any]) -> FactorDAG:
    """Return the circuit for `A`. Every use must get the same one, so no deadline applies."""
    if "time_limit" in settings:
        raise InputError("a KHKBlockEncode takes no time_limit, as its matrix could then vary")
    return compile_constant_array(_build_source, _to_constant(A), wires, settings)


def _build_source(A: Any, input_atol: float) -> FactorDAG:
    return block_to_dag(A)


def _to_constant(A: Any) -> Any:
    """Return `A` as a NumPy array or nested lists; raise InputError if it is not constant."""
    if isinstance(A, list | tuple):
        return A
    if is_traced(A) or qml.math.is_abstract(A):
        raise InputError(
            "A must be constant, got a trainable or traced array; set requires_grad=False, or use"
            " qml.BlockEncode"
        )
    return to_numpy(A)

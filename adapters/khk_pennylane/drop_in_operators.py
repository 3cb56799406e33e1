"""`KHKUnitary` and `KHKStatePrep`, the drop-in replacements for PennyLane's operators."""

from collections.abc import Hashable, Mapping, Sequence
from inspect import signature
from typing import Any, Self, Unpack

import numpy as np
import pennylane as qml
import scipy.sparse

from khk_compile import InputError
from khk_compile.api import (
    MAX_GRADIENT_QUBITS,
    CouplingKeywords,
    OptionKeywords,
    check_shape,
    validate_matrix,
    warn_caller,
)
from khk_pennylane.decomposition import decompose_array, is_traced, to_numpy
from khk_pennylane.operations import create_operations, validate_wires
from khk_pennylane.settings import (
    couple_to_hub,
    find_connecting_wires,
    list_named_wires,
    relabel_wires,
    to_options,
    to_settings,
    to_wire_indices,
    to_wire_labels,
)

_UNITARY_CHECK_ATOL = 1e-6  # the tolerance of `unitary_check` in qml.QubitUnitary


class CompiledOperator(qml.operation.Operation):  # type: ignore[misc]
    """An operator of one array, whose hyperparameters are its settings."""

    resource_keys = frozenset({"num_wires", "gate"})

    @classmethod
    def _primitive_bind_call(cls, *arguments: Any, **keywords: Any) -> Any:
        """Bind the arguments for program capture, with the data as the only positional one.

        Program capture treats the last positional argument as the wires, and hashes the keywords.
        """
        bound = signature(cls).bind(*arguments, **keywords)
        named_arguments = dict(bound.arguments)
        data = named_arguments.pop(next(iter(named_arguments)))
        options = {"gate": named_arguments.pop("gate", "cx"), **named_arguments.pop("options", {})}
        if isinstance(data, list | tuple):
            data = qml.math.asarray(data, like="jax")
        return super()._primitive_bind_call(data, **named_arguments, **to_settings(options))

    @property
    def resource_params(self) -> dict[str, Any]:
        """The parameters from which the graph-based decomposition system estimates the cost."""
        return {"num_wires": len(self.wires), "gate": self.hyperparameters.get("gate", "cx")}

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> Self:
        """Return this operator with its wires, coupling and per-pair options relabelled."""
        mapped: Self = super().map_wires(wire_map)
        # An unmapped wire is lost if another takes its label.
        retained = {
            w: w for w in list_named_wires(self.hyperparameters) if w not in wire_map.values()
        }
        mapped._hyperparameters = relabel_wires(self.hyperparameters, {**retained, **wire_map})
        return mapped


def read_settings(options: Mapping[str, Any], wires: Sequence[Hashable]) -> dict[str, Any]:
    """Return `options` as settings on wire labels. The coupling must connect `wires`."""
    settings = to_wire_labels(to_settings(options), wires)
    find_connecting_wires(settings, wires, may_borrow=False)
    return settings


# It is not a subclass of QubitUnitary, because qml.ctrl converts each of those to a
# ControlledQubitUnitary, which has PennyLane's own decomposition.
class KHKUnitary(CompiledOperator):
    """A unitary matrix with a short, differentiable decomposition into two-qubit gates.

    Args:
        U: The matrix, or a batch of shape (batch, d, d). The first wire is most significant.
        wires: The wires that it acts on.
        gate: As in `khk_compile.synthesize`, or a PennyLane operator on two wires, or its class.
        id: A label for drawings.
        unitary_check: Warn now if U is not unitary. Decomposing it always checks.
        **options: Those of `khk_compile.synthesize`. Their pairs of qubits are wire labels.

    Raises:
        InputError: The shape of U, the wires or an option is invalid.

    >>> toffoli = KHKUnitary(qml.Toffoli.compute_matrix(), wires=[0, 1, 2], effort="fast")
    >>> [op.name for op in toffoli.decomposition()].count("CNOT")
    6
    """

    num_params = 1
    ndim_params = (2,)
    grad_method = None

    def __init__(
        self,
        U: Any,
        wires: Any,
        gate: Any = "cx",
        id: str | None = None,
        unitary_check: bool = False,
        **options: Unpack[CouplingKeywords],
    ) -> None:
        labels = validate_wires(wires)
        if scipy.sparse.issparse(U):
            U = validate_matrix(U)
        settings = _read_matrix_settings(U, labels, {"gate": gate, **options})
        if unitary_check and not qml.math.is_abstract(U):
            product = qml.math.einsum("...ij,...kj->...ik", U, qml.math.conj(U))
            if not qml.math.allclose(product, np.eye(2 ** len(labels)), atol=_UNITARY_CHECK_ATOL):
                warn_caller("The matrix of a KHKUnitary may not be unitary.", framework="pennylane")
        self._hyperparameters = settings
        super().__init__(U, wires=labels)
        self._id = id  # PennyLane deprecates the argument, but still draws this

    @staticmethod
    def compute_matrix(U: Any, **_: Any) -> Any:
        """Return `U`. If it is trainable, its gradient is projected onto the unitary group."""
        if not is_traced(U):
            return U
        # One Newton-Schulz step keeps a unitary unchanged, and projects its gradient onto the
        # tangent space of the unitary group. Backpropagation then agrees with the circuit.
        return 1.5 * U - 0.5 * (U @ _conjugate_transpose(U) @ U)

    @staticmethod
    def compute_decomposition(U: Any, wires: Any, **options: Unpack[OptionKeywords]) -> list[Any]:
        """Return the circuit for `U` as `Rot`, the two-qubit gate and `GlobalPhase`."""
        labels = validate_wires(wires)
        return create_operations(
            decompose_array(U, labels, _read_matrix_settings(U, labels, options)), labels
        )

    def adjoint(self) -> "KHKUnitary":
        """Return the inverse, with the same options."""
        return KHKUnitary(_conjugate_transpose(self.data[0]), self.wires, **self.hyperparameters)

    def pow(self, z: Any) -> list["KHKUnitary"]:
        """Return the power `z` as a list of one operator with the same options."""
        matrix = self.data[0]
        if qml.math.shape(z) != ():
            raise qml.exceptions.PowUndefinedError("a KHKUnitary takes one exponent, not a batch")
        if not is_traced(z) and z == int(z):
            power = _compute_integer_power(
                _conjugate_transpose(matrix) if z < 0 else matrix, abs(int(z))
            )
        elif any(is_traced(x) and not isinstance(x, np.ndarray) for x in (matrix, z)):
            raise InputError(
                "a power of a KHKUnitary has a gradient only for a constant integer exponent"
            )
        else:
            with qml.QueuingManager.stop_recording():
                power = qml.QubitUnitary(matrix, self.wires).pow(z)[0].data[0]
        return [KHKUnitary(power, self.wires, **self.hyperparameters)]

    def _controlled(self, wire: Any) -> Any:
        controls = validate_wires(wire)
        if is_traced(self.data[0]) and len(self.wires) == MAX_GRADIENT_QUBITS:
            return qml.ops.Controlled(self, controls)  # gate by gate, which keeps the gradient
        return create_controlled_unitary(self, controls, [True] * len(controls))

    def label(self, decimals: Any = None, base_label: Any = None, cache: Any = None) -> Any:
        """Return the label for drawings, which is that of `QubitUnitary`."""
        return super().label(decimals=decimals, base_label=base_label or "U", cache=cache)


def create_controlled_unitary(
    op: KHKUnitary, controls: Sequence[Hashable], values: Sequence[Any]
) -> KHKUnitary:
    """Return `op`, controlled on `controls` having `values`, as one `KHKUnitary`."""
    wires = [*controls, *op.wires]
    check_shape((2 ** len(wires),) * 2)
    with qml.QueuingManager.stop_recording():
        matrix = qml.ops.Controlled(op, controls, list(values)).matrix()
    return KHKUnitary(matrix, wires, **couple_to_hub(op.hyperparameters, controls, op.wires[0]))


def _read_matrix_settings(
    matrix: Any, wires: Sequence[Hashable], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the settings for `options`; raise InputError unless `matrix` fits `wires`."""
    shape = tuple(qml.math.shape(matrix))
    num_qubits = check_shape(shape[1:] if len(shape) == 3 else shape)
    if num_qubits != len(wires):
        raise InputError(
            f"the matrix acts on {num_qubits} qubits, but {len(wires)} wires were given"
        )
    return read_settings(options, wires)


def _conjugate_transpose(matrix: Any) -> Any:
    return qml.math.moveaxis(qml.math.conj(matrix), -2, -1)


def _compute_integer_power(matrix: Any, exponent: int) -> Any:
    """Return `matrix` to the power `exponent` ≥ 0 by squaring, which every framework can trace."""
    if exponent <= 1:
        return matrix if exponent else _conjugate_transpose(matrix) @ matrix
    even_power = _compute_integer_power(matrix @ matrix, exponent // 2)
    return even_power @ matrix if exponent % 2 else even_power


# Simulators look for a StatePrep at the start of a tape, and load its state without any gate.
class KHKStatePrep(CompiledOperator, qml.StatePrep):  # type: ignore[misc]
    """A state that decomposes into few two-qubit gates. Its wires must start in |0⟩.

    Args:
        state: The amplitudes, or a batch of shape (batch, d). The first wire is most significant.
        wires: The wires that it acts on.
        gate: As in `KHKUnitary`.
        pad_with: Pad a short state with this value, and normalise it.
        normalize: Divide the state by its norm.
        pad: The same as `pad_with=0`.
        id: A label for drawings.
        validate_norm: Check the norm of a trainable or sparse state too. Others are always checked.
        **options: Those of `khk_compile.prepare`. Their pairs of qubits are wire labels.

    Raises:
        InputError: The length or norm of the state, the wires or an option is invalid.

    >>> ghz = KHKStatePrep([1, 0, 0, 0, 0, 0, 0, 1], wires=[0, 1, 2], normalize=True)
    >>> [op.name for op in ghz.decomposition()].count("CNOT")
    2
    """

    def __init__(
        self,
        state: Any,
        wires: Any,
        gate: Any = "cx",
        *,
        pad_with: Any = None,
        normalize: bool = False,
        pad: bool = False,
        id: str | None = None,
        validate_norm: bool = False,
        **options: Unpack[CouplingKeywords],
    ) -> None:
        labels = validate_wires(wires)
        settings = read_settings({"gate": gate, **options}, labels)
        pad_value = 0 if pad and pad_with is None else pad_with
        try:
            with np.errstate(all="ignore"):  # a zero state is rejected below
                super().__init__(state, labels, pad_value, normalize, validate_norm=validate_norm)
        except ValueError as error:
            raise InputError(str(error)) from None
        self._hyperparameters = settings  # the state is padded and normalised by now
        self._id = id
        if not (self.is_sparse or is_traced(self.data[0])):
            _check_norms(self.data[0], to_options(to_wire_indices(settings, labels)).input_atol)

    @staticmethod
    def compute_decomposition(
        state: Any, wires: Any, **options: Unpack[OptionKeywords]
    ) -> list[Any]:
        """Return the circuit for `state` as `Rot`, the two-qubit gate and `GlobalPhase`."""
        labels = validate_wires(wires)
        records = decompose_array(state, labels, read_settings(options, labels), is_state=True)
        return create_operations(records, labels)


def _check_norms(states: Any, input_atol: float) -> None:
    """Raise InputError unless each of `states` has a squared norm within `input_atol` of 1.

    A simulator loads the vector without decomposing or checking it, so the constructor must check.
    """
    for norm in np.linalg.norm(to_numpy(states), axis=-1).ravel():
        if not abs(norm**2 - 1) <= input_atol:
            advice = "; normalize=True rescales it" if norm > 0 else ""
            raise InputError(f"the state is not normalised: its norm is {norm:.6g}{advice}")

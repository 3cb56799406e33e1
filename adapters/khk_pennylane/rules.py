"""Rules for PennyLane's graph-based decomposition system."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, Unpack

import pennylane as qml
from pennylane.decomposition import resource_rep

from khk_compile import InputError, NativeGate, Options
from khk_compile.api import CouplingKeywords, estimate_generic_count
from khk_pennylane.block_encoding import KHKBlockEncode
from khk_pennylane.decomposition import decompose_array
from khk_pennylane.drop_in_operators import KHKStatePrep, KHKUnitary, create_controlled_unitary
from khk_pennylane.evolution import KHKEvolution
from khk_pennylane.gate_objects import SYC, Rot, create_operator, suspend_recording
from khk_pennylane.operations import create_operations, validate_wires
from khk_pennylane.settings import to_settings


def decomposition_rule(gate: Any = "cx", **options: Unpack[CouplingKeywords]) -> Any:
    """Return a rule for `qml.QubitUnitary`, for use in `fixed_decomps` or `alt_decomps`.

    Args:
        gate: As in `KHKUnitary`, but not a matrix, which would be a `QubitUnitary` again.
        **options: As in `KHKUnitary`. They apply to each matrix separately.

    Returns:
        The rule.

    Raises:
        InputError: An option is invalid.

    >>> tape = qml.tape.QuantumScript([qml.QubitUnitary(qml.SWAP.compute_matrix(), [0, 1])])
    >>> qml.decomposition.enable_graph()
    >>> (compiled,), _ = qml.transforms.decompose(
    ...     tape,
    ...     gate_set={"Rot", "SISWAP", "GlobalPhase"},
    ...     fixed_decomps={qml.QubitUnitary: decomposition_rule("sqrt_iswap")},
    ... )
    >>> qml.decomposition.disable_graph()
    >>> [op.name for op in compiled.operations].count("SISWAP")
    3
    """
    settings = to_settings({"gate": "cx" if gate is None else gate, **options})
    if any(
        _create_resource_rep(key).op_type is qml.QubitUnitary
        for key in _list_distinct_gates(settings["gate"])
    ):
        raise InputError(
            "a rule for QubitUnitary cannot emit QubitUnitary; pass gate as a named operator"
        )

    def estimate_resources(num_wires: int, **_: Any) -> dict[Any, int]:
        return _estimate_matrix_resources(num_wires, settings["gate"])

    def khk_decomposition(U: Any, wires: Any, **_: Any) -> None:
        labels = validate_wires(wires)
        create_operations(decompose_array(U, labels, settings), labels)

    return qml.register_resources(estimate_resources, khk_decomposition, exact=False)


def _list_distinct_gates(gate: Any) -> list[Any]:
    return list(dict.fromkeys(gate.values())) if isinstance(gate, Mapping) else [gate]


def _create_resource_rep(gate: Any) -> Any:
    with suspend_recording():
        op = create_operator(gate, (0, 1), (1.0,) * NativeGate.of(gate).has_angle)
    return resource_rep(type(op), **op.resource_params)


def _build_resources(num_wires: int, gate: Any, gate_count: int) -> dict[Any, int]:
    """Return the resources of a circuit with `gate_count` two-qubit gates and its rotations."""
    resources = Counter({Rot: num_wires + gate_count, qml.Rot: gate_count, qml.GlobalPhase: 1})
    for key in (keys := _list_distinct_gates(gate)):
        resources[_create_resource_rep(key)] += -(-gate_count // len(keys))
    return dict(+resources)


def _estimate_matrix_resources(num_wires: int, gate: Any) -> dict[Any, int]:
    """Return the resources of a generic matrix on `num_wires` wires."""
    return _build_resources(
        num_wires,
        gate,
        estimate_generic_count(num_wires, Options(gate=_list_distinct_gates(gate)[0])),
    )


def _estimate_block_resources(num_wires: int, gate: Any) -> dict[Any, int]:
    """Return the resources of a generic block encoding: two matrices and a multiplexer."""
    count = estimate_generic_count(
        max(num_wires - 1, 1), Options(gate=_list_distinct_gates(gate)[0])
    )
    return _build_resources(num_wires, gate, 2 * count + 2 ** (num_wires - 1) - 1)


def _estimate_state_resources(num_wires: int, gate: Any) -> dict[Any, int]:
    """Return the resources of a generic state: about one two-qubit gate per two amplitudes."""
    return _build_resources(num_wires, gate, 2 ** (num_wires - 1) - 1)


def _estimate_evolution_resources(num_wires: int, gate: Any) -> dict[Any, int]:
    """Return the resources of a free-fermion chain, with the rotations that hold the time."""
    rotations = dict.fromkeys((qml.RX, qml.RY, qml.RZ), num_wires)
    return _build_resources(num_wires, gate, num_wires * (num_wires - 1)) | rotations


def _build_wrapper_resources(
    base_params: dict[str, Any], num_control_wires: int = 0, **_: Any
) -> Any:
    """Return the resources of an adjoint, power or controlled `KHKUnitary`: one `KHKUnitary`."""
    overrides = {"num_wires": base_params["num_wires"] + num_control_wires}
    return {resource_rep(KHKUnitary, **base_params | overrides): 1}


def _decompose_adjoint(*_: Any, base: KHKUnitary, **__: Any) -> None:
    base.adjoint()


def _decompose_power(*_: Any, base: KHKUnitary, z: Any, **__: Any) -> None:
    base.pow(z)


def _decompose_controlled(
    *_: Any, base: KHKUnitary, control_wires: Any, control_values: Any, **__: Any
) -> None:
    create_controlled_unitary(base, control_wires, control_values)


for _operator_class, _estimate in (
    (KHKUnitary, _estimate_matrix_resources),
    (KHKBlockEncode, _estimate_block_resources),
    (KHKStatePrep, _estimate_state_resources),
    (KHKEvolution, _estimate_evolution_resources),
    (SYC, {qml.IsingXY: 1, qml.ControlledPhaseShift: 1}),
):
    _rule = qml.register_resources(
        _estimate, _operator_class.compute_decomposition, exact=_operator_class is SYC
    )
    qml.add_decomps(_operator_class, _rule)
for _name, _rule in (
    ("Adjoint", _decompose_adjoint),
    ("Pow", _decompose_power),
    ("C", _decompose_controlled),
):
    qml.add_decomps(f"{_name}(KHKUnitary)", qml.register_resources(_build_wrapper_resources, _rule))

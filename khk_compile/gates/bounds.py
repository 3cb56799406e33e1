"""The lower bound on the two-qubit gate count of a generic unitary."""

from khk_compile.gates.choice import GateLike, list_gates, validate_gate


def lower_bound(num_qubits: int, gate: GateLike = "cx") -> int:
    """Return the fewest two-qubit gates that a generic unitary needs, by counting parameters.

    Of the six rotation angles after a gate, only those count that cannot be commuted back through
    it: 4 for CNOT, iSWAP and SYC, 5 for sqrt-iSWAP and most FSim gates, and 6 for a generic gate.
    "rzz" adds 4 and its own angle. A weak gate needs more applications than this bound.

    Args:
        num_qubits: The number of qubits that the unitary acts on.
        gate: As in `synthesize`. For a mapping by pair, the gate with the most parameters is used.

    Returns:
        The bound. A matrix with structure can need fewer gates.

    Raises:
        InputError: The gate is invalid.

    >>> lower_bound(3), lower_bound(3, "sqrt_iswap"), lower_bound(4, "rzz")
    (14, 11, 49)
    """
    parameters_per_gate = max(
        native.parameter_count + native.has_angle for native in list_gates(validate_gate(gate))
    )
    parameter_count = 4**num_qubits - 3 * num_qubits - 1
    return int(-(-parameter_count // parameters_per_gate))

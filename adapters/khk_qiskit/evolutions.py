"""Compile Hamiltonian evolutions: `evolve`, and the plug-in "khk" for `PauliEvolutionGate`."""

from typing import Any, Unpack

from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPlugin

import khk_compile as khk
from khk_compile.api import CompileKeywords, compile_dag, compile_evolution
from khk_qiskit.circuit_writer import compile_with_settings
from khk_qiskit.hamiltonians import (
    build_projector_evolution,
    count_projectors,
    read_observables,
    to_pauli_sum,
)
from khk_qiskit.instructions import AngleConverter
from khk_qiskit.plugin import translate_plugin_circuit
from khk_qiskit.synthesis import append_compiled_dag, build_options
from khk_qiskit.target_settings import TargetSettings
from khk_qiskit.targets import Device, is_connected
from khk_qiskit.transpiler_context import apply_error_limits

# The keywords that `HighLevelSynthesis` adds to the user's options.
_TRANSPILER_KEYWORDS = {
    "hls_data",
    "input_qubits",
    "num_clean_ancillas",
    "num_dirty_ancillas",
    "optimization_level",
    "optimization_metric",
    "qubit_tracker",
}


def evolve(
    operator: Any,
    time: Any,
    steps: int | None = None,
    order: int | None = None,
    *,
    gate: Any = "cx",
    coupling: Any = None,
    from_zero: bool = False,
    measurements_only: bool = False,
    observables: Any = None,
    clean_ancillas: int = 0,
    **options: Unpack[CompileKeywords],
) -> QuantumCircuit:
    """Return a circuit for exp(-i `time` `operator`), including the global phase.

    Args:
        operator: A `SparsePauliOp`, a `SparseObservable`, a `Pauli`, a `khk_compile.PauliSum`, or a
            qubit or fermionic operator of OpenFermion.
        time: A number or, with `steps`, commuting terms or free fermions, a `Parameter`.
        steps: As in `khk_compile.evolve`.
        order: As in `khk_compile.evolve`.
        gate: As in `synthesize`.
        coupling: As in `synthesize`.
        from_zero: As in `khk_compile.evolve`.
        measurements_only: As in `khk_compile.evolve`.
        observables: As in `khk_compile.evolve`, as a list of operators or labels.
        clean_ancillas: The number of qubits in |0⟩ to append, for the projectors of `operator`.
        **options: As in `synthesize`.

    Returns:
        A circuit of one-qubit gates and `gate`. With `steps`, its `metadata["term_order"]` has
        the operator's labels in the order of the formula. It also has the report's `fidelity` or
        `observable_error` where those are set, with `is_estimate`.

    Raises:
        InputError: An argument is invalid, or `atol` would need more gates than the limit.

    >>> from qiskit.quantum_info import SparsePauliOp
    >>> evolve(SparsePauliOp(["ZZI", "IZZ", "XII"], [1, 1, 0.5]), 2.0).count_ops()["cx"]
    4
    """
    goal = {
        "from_zero": from_zero,
        "measurements_only": measurements_only,
        "observables": read_observables(observables),
    }
    return _compile_evolution_circuit(
        operator,
        time,
        steps,
        order,
        build_options(gate, coupling, **options),
        clean_ancillas,
        **goal,
    )


def _compile_evolution_circuit(
    operator: Any,
    time: Any,
    steps: int | None,
    order: int | None,
    options: khk.Options,
    ancilla_count: int = 0,
    **goal: Any,
) -> QuantumCircuit:
    """Return the circuit of `evolve`, for `options` that are already validated."""
    converter = AngleConverter()
    time = converter.from_qiskit(time) if hasattr(time, "parameters") else time
    if count_projectors(operator) > 1:
        factors = build_projector_evolution(operator, time, steps, order)
        source = khk.FactorDAG(operator.num_qubits, factors)
        dag = compile_dag(source, options, clean_ancillas=ancilla_count, **goal).dag
        width = dag.num_qubits
    else:
        terms = to_pauli_sum(operator)
        evolution = khk.ir.Evolution(tuple(range(terms.num_qubits)), terms, time, steps, order)
        dag = compile_evolution(evolution, options, **goal)
        width = max(dag.num_qubits, terms.num_qubits + ancilla_count)
    circuit = QuantumCircuit(width)
    append_compiled_dag(circuit, dag, circuit.qubits, converter)
    if dag.report.term_order:
        circuit.metadata["term_order"] = [word[::-1] for word in dag.report.term_order]
    report = dag.report
    figures = {"fidelity": report.fidelity, "observable_error": report.observable_error}
    if known_figures := {name: value for name, value in figures.items() if value is not None}:
        circuit.metadata |= known_figures | {"is_estimate": report.is_estimate}
    return circuit


class KHKEvolutionPlugin(HighLevelSynthesisPlugin):  # type: ignore[misc]
    """A plug-in that synthesizes a `PauliEvolutionGate`, with the options of `evolve`.

    The gate keeps its own product formula, by default one Lie-Trotter step, unless
    `steps`, `atol` or `min_fidelity` is given.

    >>> from qiskit import transpile
    >>> from qiskit.quantum_info import SparsePauliOp
    >>> from qiskit.transpiler.passes import HLSConfig
    >>> circuit = QuantumCircuit(3)
    >>> _ = circuit.append(PauliEvolutionGate(SparsePauliOp(["ZZI", "IZZ", "XII"])), range(3))
    >>> config = HLSConfig(PauliEvolution=[("khk", {"atol": 1e-6})])
    >>> transpile(circuit, basis_gates=["u", "cx"], hls_config=config).count_ops()["cx"]
    4
    """

    def run(
        self,
        high_level_object: Any,
        coupling_map: Any = None,
        target: Any = None,
        qubits: Any = None,
        **options: Any,
    ) -> Any:
        """Return the circuit for `high_level_object`, or None if it is no `PauliEvolutionGate`."""
        if not isinstance(gate := high_level_object, PauliEvolutionGate):
            return None
        keywords = {
            name: value
            for name, value in options.items()
            if name not in _TRANSPILER_KEYWORDS and value is not None
        }
        if coupling_map is not None and qubits is not None:
            pairs = [
                (qubits.index(a), qubits.index(b)) for a, b in coupling_map if {a, b} <= {*qubits}
            ]
            keywords.setdefault("coupling", pairs if is_connected(pairs, len(qubits)) else None)
        steps = keywords.pop("steps", None)
        order = keywords.pop("order", None)
        core_options = apply_error_limits(
            build_options(**keywords).restrict_to(range(gate.num_qubits)), gate.num_qubits, gate
        )
        if steps is not None or core_options.has_atol:
            circuit = _compile_evolution_circuit(
                gate.operator, gate.time, steps, order, core_options
            )
        elif order is not None:
            raise khk.InputError(f"order={order!r} is valid only with steps or atol")
        else:
            source = QuantumCircuit(gate.num_qubits)
            source.append(gate, source.qubits)
            circuit = compile_with_settings(
                source, TargetSettings(core_options, gate.num_qubits), None, "fixed", {}
            )
        return translate_plugin_circuit(
            circuit, {}, Device(target), qubits or range(gate.num_qubits), core_options
        )

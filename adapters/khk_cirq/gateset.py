"""The compiler as a gateset, for `cirq.optimize_for_target_gateset`."""

from collections.abc import Iterable, Mapping
from typing import Any, Unpack

import cirq
import networkx as nx

from khk_cirq.ancillas import select_ancillas
from khk_cirq.conversions import from_cirq_gate, read_coupling, to_cirq_gate
from khk_cirq.expansion import is_mergeable
from khk_cirq.operations import get_body, is_protected, unwrap_operation
from khk_cirq.sub_circuits import require_supported
from khk_cirq.transformer import compile_without_device
from khk_compile import NativeGate
from khk_compile.api import CouplingKeywords, parse_options

# An operation of this gate carries a circuit's tags through Cirq's step that removes them.
_TAG_CARRIER = cirq.GlobalPhaseGate(1)


def _restore_circuit_tags(
    circuit: cirq.AbstractCircuit, *, context: cirq.TransformerContext | None = None
) -> cirq.AbstractCircuit:
    """Move the tags of a final `_TAG_CARRIER` operation back to `circuit`."""
    for op in circuit[-1] if circuit else ():
        if op.gate is _TAG_CARRIER:
            return cirq.Circuit.from_moments(*circuit.moments[:-1], tags=op.tags)
    return circuit


class KHKTargetGateset(cirq.CompilationTargetGateset):
    """A gateset of `PhasedXZGate` and one two-qubit gate, which compiles like `compile_circuit`.

    It also accepts operations that need no compilation: measurements, waits, noise with a
    `VirtualTag`, gates with hardware tags, zero-qubit operations, and conditions and loops around
    accepted operations. It supports `cirq.to_json` and `cirq.read_json`.

    Args:
        gate: As for `synthesize`.
        global_phase: Whether to keep the phase, as an operation. Google's devices reject it.
        from_zero: Whether all qubits start in |0⟩.
        measurements_only: Whether only the measurements' statistics must be preserved.
        clean_ancillas: As for `compile_circuit`.
        **options: The options of `synthesize`, except `device`.

    Raises:
        InputError: An option is invalid.

    >>> circuit = cirq.Circuit(cirq.TOFFOLI(*cirq.LineQubit.range(3)))
    >>> gateset = KHKTargetGateset("cz", effort="fast")
    >>> gateset.validate(cirq.optimize_for_target_gateset(circuit, gateset=gateset))
    True
    """

    def __init__(
        self,
        gate: Any = "sqrt_iswap",
        *,
        global_phase: bool = False,
        from_zero: bool = False,
        measurements_only: bool = False,
        clean_ancillas: int | Iterable[cirq.Qid] = 0,
        **options: Unpack[CouplingKeywords],
    ) -> None:
        has_gate_per_pair = isinstance(gate, Mapping)
        gates = [
            NativeGate.of(from_cirq_gate(value))
            for value in (gate.values() if has_gate_per_pair else [gate])
        ]
        errors = options.get("gate_error")
        # The options that refer to qubits are validated later, when the qubits are known.
        without_qubits = {
            "coupling": None,
            "gate_error": None if isinstance(errors, Mapping) else errors,
        }
        parse_options(options | without_qubits)
        gate = (
            dict(zip(gate, map(_to_serializable_gate, gates), strict=True))
            if has_gate_per_pair
            else _to_serializable_gate(*gates)
        )
        flags = {
            "global_phase": global_phase,
            "from_zero": from_zero,
            "measurements_only": measurements_only,
        }
        # For equality, repr and JSON. A graph has no value equality or repr, so it becomes a list.
        self._fields = {"gate": gate, **dict(sorted(options.items()))}
        if options.get("coupling") is not None:
            graph = options["coupling"] = read_coupling(options["coupling"])
            self._fields["coupling"] = sorted(graph.edges)
            flags["is_directed"] = graph.is_directed()
        self._fields |= {name: True for name, is_set in flags.items() if is_set}
        if clean_ancillas:
            is_listed = isinstance(clean_ancillas, Iterable)
            ancillas = select_ancillas(clean_ancillas, (), None)
            self._fields["clean_ancillas"] = ancillas if is_listed else len(ancillas)
        self._options = options
        native_gates = [
            cirq.ZZPowGate if native.has_angle else to_cirq_gate(native) for native in gates
        ]
        other_gates = cirq.PhasedXZGate, cirq.MeasurementGate, cirq.GlobalPhaseGate, cirq.WaitGate
        super().__init__(*native_gates, *other_gates, name="KHKTargetGateset")

    @property
    def num_qubits(self) -> int:
        """The maximum number of qubits that a gate of the set acts on."""
        return 2

    @property
    def preprocess_transformers(self) -> list[cirq.TRANSFORMER]:
        """The full compilation, since Cirq's default first step would decompose wide gates."""
        return [self._compile]

    @property
    def postprocess_transformers(self) -> list[cirq.TRANSFORMER]:
        """The step that restores the circuit's tags.

        Cirq's default steps would drop the global phase, and rotations below 1e-8.
        """
        return [_restore_circuit_tags]

    def decompose_to_target_gateset(self, op: cirq.Operation, moment_idx: int) -> Any:
        """Return the unitary operation `op` as gates of this set, or else NotImplemented."""
        if not is_mergeable(op):
            return NotImplemented
        return list(self._compile(cirq.Circuit(op), is_first=False).all_operations())

    def _compile(
        self,
        circuit: cirq.AbstractCircuit,
        *,
        context: cirq.TransformerContext | None = None,
        is_first: bool = True,
    ) -> cirq.Circuit:
        """Compile `circuit` to this gateset. The goal's flags apply only if `is_first` is true."""
        gate = self._fields["gate"]
        global_phase = "global_phase" in self._fields
        keys = "from_zero", "measurements_only", "clean_ancillas"
        goal = {key: is_first and self._fields.get(key, False) for key in keys}
        with require_supported(circuit):
            compiled = compile_without_device(
                circuit, context, gate, self._options, global_phase, goal, is_strict=True
            ).circuit
        if compiled.tags:
            compiled.append(cirq.Moment(_TAG_CARRIER.on().with_tags(*compiled.tags)))
        return compiled

    def _validate_operation(self, op: cirq.Operation) -> bool:
        """Return whether `op` belongs to this gateset.

        Cirq decomposes a rejected operation to CZ gates, which would delete a wait.
        """
        if is_protected(op):
            return True
        unwrapped = unwrap_operation(op)[0]
        if unwrapped is not op.untagged:
            return self._is_fully_compiled(op.without_classical_controls())
        if (body := get_body(unwrapped)) is not None:
            return all(map(self._is_fully_compiled, body.all_operations()))
        return super()._validate_operation(op)

    def _is_fully_compiled(self, op: cirq.Operation) -> bool:
        """Return whether `op`, inside a loop or under a condition, cannot be compiled further."""
        if self._validate_operation(op) or op.tags:  # compiled gates have lost their tags
            return True
        is_composite = op.gate is None or (len(op.qubits) > 1 and cirq.is_parameterized(op))
        return not is_composite and not is_mergeable(op)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KHKTargetGateset) and self._fields == other._fields

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((self.gates, *self._fields))

    def __repr__(self) -> str:
        fields = {name: repr(value) for name, value in self._fields.items()}
        if fields.pop("is_directed", None):
            fields["coupling"] = f"networkx.DiGraph({fields['coupling']})"
        arguments = ", ".join(f"{name}={value}" for name, value in fields.items())
        return f"khk_cirq.KHKTargetGateset({arguments})"

    @classmethod
    def _json_namespace_(cls) -> str:
        return "khk_cirq"

    def _json_dict_(self) -> dict[str, Any]:
        fields = self._fields.items()
        return {
            name: list(value.items()) if isinstance(value, Mapping) else value
            for name, value in fields
        }

    @classmethod
    def _from_json_dict_(cls, **keywords: Any) -> "KHKTargetGateset":  # type: ignore[override]
        keywords.pop("cirq_type", None)
        if keywords.pop("is_directed", False):
            keywords["coupling"] = nx.DiGraph(map(tuple, keywords["coupling"]))
        for name in ("gate", "gate_error"):
            if isinstance(keywords.get(name), list):
                keywords[name] = {tuple(pair): value for pair, value in keywords[name]}
        return cls(**keywords)


def _to_serializable_gate(gate: NativeGate) -> str | cirq.Gate:
    """Return the name of `gate`, or else its Cirq gate. Both support equality and JSON."""
    return gate.key if isinstance(gate.key, str) and gate.origin is None else to_cirq_gate(gate)


def _resolve_json_type(cirq_type: str) -> type[KHKTargetGateset] | None:
    """Return the class that `cirq_type` names in Cirq's JSON, or None if it is not defined here."""
    return KHKTargetGateset if cirq_type == "khk_cirq.KHKTargetGateset" else None


cirq.DEFAULT_RESOLVERS.append(_resolve_json_type)

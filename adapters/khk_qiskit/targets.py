"""Query a `Target`, or a basis and a coupling map, for its instructions and their errors."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from itertools import combinations
from statistics import fmean
from typing import Any

import networkx as nx
from qiskit import QuantumCircuit
from qiskit.circuit import BreakLoopOp, ContinueLoopOp, Gate, Store
from qiskit.circuit.library import CXGate

from khk_compile import InputError, NativeGate
from khk_qiskit.device_gates import BoundsCheck, DeviceGate, read_device_gate
from khk_qiskit.instructions import STANDARD_GATES
from khk_qiskit.one_qubit_bases import OneQubitBasis, OneQubitDeviceGate

Pair = tuple[int, int]
UNLISTED_OPERATIONS = Store | BreakLoopOp | ContinueLoopOp  # valid on every target, as directives

_REVERSIBLE_GATES = ("cx", "cz", "ecr", "rzz", "rxx", "ryy")  # by Qiskit's GateDirection pass
_BRIDGE_GATE_COUNT = 4  # a CNOT across a third qubit takes this many CNOTs
_MAX_ERROR_RATIO = 2  # up to this error ratio, an unplaced gate may have either direction


class Device:
    """The gates of a device, with their qubits, directions and errors.

    Args:
        target: A `Target`, or None.
        names: The basis gates; by default the target's.
        coupling_map: By default the target's. Without one, every pair is coupled.
    """

    def __init__(self, target: Any, names: Iterable[str] = (), coupling_map: Any = None) -> None:
        if target is not None:
            names = names or target.operation_names
            coupling_map = target.build_coupling_map() if coupling_map is None else coupling_map
        self.target = target
        self.coupling_map = coupling_map
        self.gates: list[DeviceGate] = []
        self._one_qubit_gates: dict[str, OneQubitDeviceGate] = {}
        self._bases: dict[tuple[str, ...], OneQubitBasis] = {}
        self._node_bases: dict[int, OneQubitBasis] = {}
        for name in sorted(names):
            operation, bounds_check = self._read_operation(name)
            if isinstance(operation, Gate) and operation.num_qubits == 1:
                self._one_qubit_gates[name] = OneQubitDeviceGate(name, operation, bounds_check)
            elif (gate := read_device_gate(name, operation, bounds_check)) is not None:
                self.gates.append(gate)

    def _read_operation(self, name: str) -> tuple[Any, BoundsCheck | None]:
        """Return the operation called `name` and its angle check, which is None without bounds."""
        if self.target is None:
            return STANDARD_GATES.get(name), None
        operation = self.target.operation_from_name(name)
        if operation is getattr(STANDARD_GATES.get(name), "base_class", None):
            operation = STANDARD_GATES[name]  # listed by class, so with any angles
        has_bounds = self.target.gate_has_angle_bounds(name)
        return operation, partial(self.target.supported_angle_bound, name) if has_bounds else None

    def get_basis(self, node: int) -> OneQubitBasis:
        """Return the one-qubit gates of `node`. Nodes with equal gates share one object."""
        if node in self._node_bases:
            return self._node_bases[node]
        names = tuple(
            name
            for name in self._one_qubit_gates
            if self.target is None or is_listed(self.target, name, (node,))
        )
        if names not in self._bases:
            self._bases[names] = OneQubitBasis([self._one_qubit_gates[name] for name in names])
        return self._node_bases.setdefault(node, self._bases[names])

    def estimate_pulse_error(self, node: int) -> float:
        """Return the mean error of the one-qubit gates on `node` whose error is not zero."""
        errors = (
            get_property(self.target, name, (node,), "error") for name in self._one_qubit_gates
        )
        return fmean([error for error in errors if error] or [0.0])

    @cached_property
    def graph(self) -> nx.Graph | None:
        """The coupled pairs without their directions, or None if every pair is coupled."""
        if self.coupling_map is None:
            return None
        graph = nx.Graph(list(self.coupling_map.get_edges()))
        return None if nx.density(graph) == 1 else graph

    def supports(self, gate: DeviceGate, pair: Pair) -> bool:
        """Return whether the device runs `gate` on `pair`, in that direction."""
        if self.target is not None:
            return is_listed(self.target, gate.name, pair)
        return self.coupling_map is None or bool(self.coupling_map.graph.has_edge(*pair))

    def get_error(self, gate: DeviceGate, pair: Pair | None = None) -> float:
        """Return the error of `gate` on `pair`, or else its mean error, or else the device's."""
        errors = self._errors[gate.name]
        return errors.get(pair, errors[None])

    @cached_property
    def _errors(self) -> dict[str, dict[Pair | None, float]]:
        """The errors by gate name and pair. The key None holds the default for other pairs."""
        listed_errors = {
            gate.name: {
                pair: error
                for pair in (self.target[gate.name] if self.target else ())
                if (error := get_property(self.target, gate.name, pair, "error")) is not None
            }
            for gate in self.gates
        }
        all_errors = [error for errors in listed_errors.values() for error in errors.values()]
        return {
            name: {
                None: fmean([e for e in errors.values() or all_errors if e < 1] or [0]),
                **errors,
            }
            for name, errors in listed_errors.items()
        }

    def _compute_rank(self, gate: DeviceGate, pair: Pair | None = None) -> tuple[Any, ...]:
        """Return a sort key: first the error that `gate` adds to a circuit, then `gate.rank`."""
        error = self.get_error(gate, pair)
        infidelity = -gate.rank[0] * math.log1p(-error) if error < 1 else math.inf
        return infidelity, gate.rank

    def select_pair_gate(
        self, a: int, b: int, native: NativeGate | None = None
    ) -> dict[Pair, DeviceGate]:
        """Return the best gate on qubits `a` and `b`, keyed by its better direction.

        If the directions are equally good, both are keys. Gates that implement `native` are
        preferred.
        """
        candidates = [(g, p) for g in self.gates for p in ((a, b), (b, a)) if self.supports(g, p)]
        candidates = [
            (gate, pair) for gate, pair in candidates if gate.native == native
        ] or candidates
        ranks = [self._compute_rank(gate, pair) for gate, pair in candidates]
        return {
            p: gate for (gate, p), rank in zip(candidates, ranks, strict=True) if rank == min(ranks)
        }

    def select_gates(
        self, qubits: Sequence[int], native: NativeGate | None = None
    ) -> dict[Pair, DeviceGate]:
        """Return `select_pair_gate` for all pairs of `qubits`, keyed by indices into `qubits`."""
        indices = {qubit: position for position, qubit in enumerate(qubits)}
        return {
            (indices[a], indices[b]): gate
            for pair in combinations(qubits, 2)
            for (a, b), gate in self.select_pair_gate(*pair, native).items()
        }

    def drop_noisy_pairs(
        self, gates: Mapping[Pair, DeviceGate], qubits: Sequence[int]
    ) -> dict[Pair, DeviceGate]:
        """Return `gates` without the pairs for which a path within `qubits` has less error."""
        graph = nx.Graph()
        for (i, j), gate in gates.items():
            graph.add_edge(i, j, weight=self._compute_rank(gate, (qubits[i], qubits[j]))[0])
        path_errors = dict(nx.all_pairs_dijkstra_path_length(graph))
        return {
            (i, j): gate
            for (i, j), gate in gates.items()
            if graph[i][j]["weight"] <= _BRIDGE_GATE_COUNT * path_errors[i][j]
        }

    def select_unplaced_gate(self, native: NativeGate | None = None) -> DeviceGate:
        """Return the best gate for qubits without a layout, or CX if the device lists no gate."""
        gates = [gate for gate in self.gates if gate.native == native] or self.gates
        return min(
            gates, key=self._compute_rank, default=DeviceGate("cx", CXGate(), NativeGate.of("cx"))
        )

    def has_uniform_best_gate(self) -> bool:
        """Return whether one gate is best on every pair, with similar errors in both directions."""
        gate = self.select_unplaced_gate()
        if self.target is None or self.coupling_map is None:
            return True
        for a, b in self.coupling_map.get_edges():
            if any(best != gate for best in self.select_pair_gate(a, b).values()):
                return False
            if not self.supports(gate, (b, a)):
                if gate.name not in _REVERSIBLE_GATES:
                    return False
            elif self.get_error(gate, (a, b)) > _MAX_ERROR_RATIO * self.get_error(gate, (b, a)):
                return False
        return True


def is_connected(pairs: Any, num_qubits: int) -> bool:
    """Return whether `pairs` form a connected graph on `num_qubits` qubits."""
    graph = nx.Graph(list(pairs))
    return len(graph) == num_qubits and bool(nx.is_connected(graph))


def build_gate_keywords(gates: dict[Pair, NativeGate], num_qubits: int) -> dict[str, Any]:
    """Return the "gate" and "coupling" options for `gates`, which maps pairs to gates.

    If all pairs have the same gate in both directions, the result is one gate and an undirected
    coupling, which more synthesis methods support.
    """
    first_gate = next(iter(gates.values()))
    if not all(pair[::-1] in gates and gate == first_gate for pair, gate in gates.items()):
        return {"gate": gates, "coupling": None}
    return {
        "gate": first_gate,
        "coupling": None if len(gates) == num_qubits * (num_qubits - 1) else list(gates),
    }


def is_listed(target: Any, name: str, nodes: tuple[int, ...]) -> bool:
    """Return whether `target` lists the instruction on `nodes`, or on all qubits.

    Unlike `Target.instruction_supported`, this accepts a target whose `num_qubits` is unset.
    """
    return name in target and (None in target[name] or nodes in target[name])


def get_property(target: Any, name: str, nodes: tuple[int, ...] | None, field: str) -> float | None:
    """Return the "error" or "duration" of `name` on `nodes`, or None if it is absent or NaN."""
    entries = {} if target is None else target.get(name, {})
    value = getattr(entries.get(nodes, entries.get(None)), field, None)
    return None if value is None or math.isnan(value) else float(value)


def require_supported(circuit: QuantumCircuit, target: Any, nodes: Sequence[int]) -> None:
    """Raise InputError unless `target` lists each instruction with its qubits and angles.

    Qubit k of `circuit` is qubit `nodes[k]` of the target.
    """
    qubit_map = dict(zip(circuit.qubits, nodes, strict=True))
    angle_constrained = {name for name in target if _has_angle_constraint(target, name)}
    validated = set()  # the names and qubits of standard gates that are valid at any angles
    for item in circuit.data:
        if item.is_standard_gate() and (name := item.name) not in angle_constrained:
            if (key := (name, item.qubits)) in validated:
                continue
            validated.add(key)
        item_nodes = tuple([qubit_map[qubit] for qubit in item.qubits])
        if not item.is_standard_gate():
            if item.is_directive() or isinstance(item.operation, UNLISTED_OPERATIONS):
                continue
            for block in item.operation.blocks if item.is_control_flow() else ():
                require_supported(block, target, item_nodes)
        if not is_listed(target, item.name, item_nodes):
            raise InputError(f"the target cannot run {item.name} on qubits {list(item_nodes)}")
        if item.name in angle_constrained and not target.instruction_supported(
            item.name, parameters=item.params
        ):
            raise InputError(f"the target cannot run {item.name} with the angles {item.params}")


def _has_angle_constraint(target: Any, name: str) -> bool:
    operation = target.operation_from_name(name)
    if isinstance(operation, type) or name == "delay":
        return False
    return target.gate_has_angle_bounds(name) or any(isinstance(p, float) for p in operation.params)

"""The factor DAG: the intermediate representation from the input matrix to the native gates."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, overload

import networkx as nx
import numpy as np

from khk_compile.errors import InputError
from khk_compile.ir import binding, simulation
from khk_compile.ir.checks import check_stacks, copy_numbered_stacks
from khk_compile.ir.factors import MAX_QUBITS, Factor, OneQubitGate, TwoQubitGate
from khk_compile.ir.formats import diagrams, qasm, serialization
from khk_compile.ir.gate_table import GateTable
from khk_compile.ir.opaque import Opaque
from khk_compile.ir.parameters import require_bound
from khk_compile.ir.report import Layout, Report, RouteFlag
from khk_compile.ir.stack import Stack, merge_stacks, stack_factors
from khk_compile.linalg.arrays import ComplexArray, IntArray


class FactorDAG:
    """An immutable product of factors on `num_qubits` qubits, times exp(i·phase).

    The factors are given in time order, and numbered from 0 in that order. An edge joins two that
    follow each other on a qubit or a classical bit. They are stored in `table`. Each of three views
    is computed when first used: `stacks` has its rows of each kind, `factors` an object for each
    row, and `graph` is a networkx DAG. `Rewrite` makes an edited copy.

    Args:
        num_qubits: From 1 to 32767.
        factors: In time order.
        phase: In radians.

    Raises:
        InputError: A factor is not unitary, or acts on a qubit that the DAG lacks.

    >>> dag = FactorDAG(3, [TwoQubitGate((0, 1), "cx"), TwoQubitGate((1, 2), "cx")])
    >>> dag.two_qubit_count, dag.depth, list(dag.graph.edges(data="qubits"))
    (2, 2, [(0, 1, (1,))])
    """

    num_qubits: int
    phase: float
    report: Report
    table: GateTable

    def __init__(self, num_qubits: int, factors: Iterable[Factor] = (), phase: float = 0.0) -> None:
        stacks = stack_factors(factors)
        check_stacks(num_qubits, stacks, phase)
        vars(self).update(vars(self._from_stacks(num_qubits, stacks, phase, Report())))

    @classmethod
    def from_stacks(
        cls, num_qubits: int, stacks: Iterable[Stack], phase: float = 0.0
    ) -> "FactorDAG":
        """Return the DAG of factors that are given as arrays, without an object for each.

        Args:
            num_qubits: From 1 to 32767.
            stacks: Each with its time indices, from `stack.at(nodes)`. Across all stacks, each
                index from 0 up occurs exactly once.
            phase: In radians.

        Raises:
            InputError: An index is missing or repeated, or a factor is invalid.

        >>> cz = Stack.gates("cz", np.array([[0, 1], [1, 2]])).at(np.array([0, 2]))
        >>> flip = Stack.from_spinors(np.array([1]), np.array([[0, 1]])).at(np.array([1]))
        >>> [factor.qubits for factor in FactorDAG.from_stacks(3, [cz, flip]).factors]
        [(0, 1), (1,), (1, 2)]
        """
        copies = copy_numbered_stacks(stacks)
        check_stacks(num_qubits, copies, phase)
        return cls._from_stacks(num_qubits, copies, phase, Report())

    @classmethod
    def _from_stacks(
        cls, num_qubits: int, stacks: Iterable[Stack], phase: float, report: Report
    ) -> "FactorDAG":
        """Return the DAG of `stacks`, which are trusted to be valid."""
        return cls._from_table(num_qubits, GateTable(merge_stacks(stacks)), phase, report)

    @classmethod
    def _from_table(
        cls, num_qubits: int, table: GateTable, phase: float, report: Report
    ) -> "FactorDAG":
        """Return the DAG of `table`, without validation."""
        dag = cls.__new__(cls)
        phase = math.remainder(phase, math.tau)
        vars(dag).update(num_qubits=int(num_qubits), table=table, phase=phase, report=report)
        return dag

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a FactorDAG is immutable: cannot set {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a FactorDAG is immutable: cannot delete {name}")

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from_stacks, (self.num_qubits, self.stacks, self.phase, self.report)

    def __len__(self) -> int:
        return len(self.table)

    def __eq__(self, other: object) -> bool:
        """Return whether `other` has the same factors, order and phase, bit for bit."""
        return (
            isinstance(other, FactorDAG)
            and (self.num_qubits, self.phase) == (other.num_qubits, other.phase)
            and [stack.key for stack in self.stacks] == [stack.key for stack in other.stacks]
            and all(
                np.array_equal(getattr(left, name), getattr(right, name))
                for left, right in zip(self.stacks, other.stacks, strict=True)
                for name in ("nodes", "qubits", "values")
            )
        )

    def __hash__(self) -> int:
        return hash((self.num_qubits, self.phase, len(self)))

    def __repr__(self) -> str:
        counts = "".join(f", {count} {name}" for name, count in self.counts.items())
        return f"<FactorDAG: {self.num_qubits} qubits{counts}>"

    def _repr_svg_(self) -> str | None:
        """Return an SVG of the circuit's start for notebooks, or None if it cannot be drawn."""
        try:
            return str(diagrams.import_figures().encode_figure(self.draw(rows=3), "svg"), "utf-8")
        except (ImportError, InputError):
            return None

    def draw(
        self, kind: str = "circuit", title: str | None = None, rows: int = diagrams.DEFAULT_MAX_ROWS
    ) -> Any:
        """Return a Matplotlib figure of the "circuit" or the "graph", with at most `rows` rows.

        >>> type(FactorDAG(2, [TwoQubitGate((0, 1), "cx")]).draw("graph")).__name__
        'Figure'
        """
        title = repr(self)[len("<FactorDAG: ") : -1] if title is None else title
        return diagrams.draw_stacks(self.num_qubits, self.stacks, kind, title, max(1, rows))

    def with_report(self, **changes: Any) -> "FactorDAG":
        """Return a copy with the report fields in `changes` replaced."""
        return self._copy_with(self.phase, Report(**vars(self.report) | changes))

    @property
    def layout(self) -> Layout:
        """The wires on which the source's qubits start and end, for a pass on a whole circuit."""
        if self.report.layout is None:
            raise InputError(
                "the DAG has no layout: this pass works only in the circuit_strategy of a Pipeline,"
                " on a DAG that keeps the report of the pass's input"
            )
        return self.report.layout

    def with_phase(self, phase: float) -> "FactorDAG":
        """Return a copy with the global `phase` replaced, in radians."""
        return self._copy_with(phase, self.report.reset_measurements(self.report.approximation))

    def _copy_with(self, phase: float, report: Report) -> "FactorDAG":
        """Return a copy that has this DAG's table and cached views, with `phase` and `report`."""
        dag = object.__new__(FactorDAG)
        vars(dag).update(vars(self), phase=math.remainder(phase, math.tau), report=report)
        vars(dag).pop("graph", None)  # it holds the phase
        return dag

    def with_method(self, method: str) -> "FactorDAG":
        """Return a copy with `method` appended to `report.route`."""
        methods = dict.fromkeys([*self.report.methods, method])
        facts = self.report.facts | ({method} if isinstance(method, RouteFlag) else set())
        return self.with_report(route=" + ".join(methods), facts=facts)

    def stacks_of(self, kind: type[Factor], width: int | None = None) -> list[Stack]:
        """Return the stacks of the factor class `kind`, optionally only those on `width` qubits."""
        table = self.table
        if not (table.has_stacks or any(store.kind is kind for store in table.stores)):
            return []
        return [s for s in table.stacks if s.kind is kind and width in (None, s.width)]

    @property
    def stacks(self) -> tuple[Stack, ...]:
        """The factors as arrays: one stack for each kind, width and set of traits."""
        return self.table.stacks

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """The factors in time order."""
        return tuple(self.table.list_factors())

    @cached_property
    def graph(self) -> nx.DiGraph:
        """A frozen networkx DAG. A node has the attribute "factor", and an edge has "qubits".

        The "qubits" are empty if the two factors share only a classical bit.
        """
        return nx.freeze(self._build_graph())

    def _build_graph(self) -> nx.DiGraph:
        """Return a new, mutable graph. Passes call this, as users can edit `graph`'s attributes."""
        graph = nx.DiGraph(num_qubits=self.num_qubits, phase=self.phase)
        graph.add_nodes_from((node, {"factor": factor}) for node, factor in enumerate(self.factors))
        next_nodes: dict[int, int] = {}
        next_bit_nodes: dict[int, int] = {}
        edges: dict[tuple[int, int], tuple[int, ...]] = defaultdict(tuple)
        for node in reversed(range(len(self))):
            for qubit in self.factors[node].qubits:
                if qubit in next_nodes:
                    edges[node, next_nodes[qubit]] += (qubit,)
                next_nodes[qubit] = node
            for bit in _get_bits(self.factors[node]):
                if bit in next_bit_nodes:
                    edges.setdefault((node, next_bit_nodes[bit]), ())
                next_bit_nodes[bit] = node
        graph.add_edges_from((*edge, {"qubits": edges[edge]}) for edge in sorted(edges))
        return graph

    @classmethod
    def from_graph(cls, graph: nx.DiGraph) -> "FactorDAG":
        """Return the DAG of an edited `graph`, whose edges must order the factors on each qubit.

        Factors that share a classical bit keep the order of `graph.nodes`, unless edges reverse it.

        >>> graph = FactorDAG(2, [TwoQubitGate((0, 1), "cx")]).graph.copy()
        >>> graph.nodes[0]["factor"] = TwoQubitGate((0, 1), "cz")
        >>> FactorDAG.from_graph(graph)
        <FactorDAG: 2 qubits, 1 cz>
        """
        if not nx.is_directed_acyclic_graph(graph):
            raise InputError("the graph must be directed and have no cycle")
        indices = {node: index for index, node in enumerate(graph)}
        factors: list[Factor] = []
        last_nodes: dict[int, Any] = {}
        last_bit_nodes: dict[int, Any] = {}
        for node in nx.lexicographical_topological_sort(graph, key=indices.get):
            if not isinstance(factor := graph.nodes[node].get("factor"), Factor):
                raise InputError(f"node {node!r} of the graph has no factor")
            for qubit in factor.qubits:
                if qubit in last_nodes and not _has_path(graph, last_nodes[qubit], node):
                    raise InputError(
                        f"nodes {last_nodes[qubit]!r} and {node!r} share qubit {qubit},"
                        " but no edge orders them"
                    )
                last_nodes[qubit] = node
            for bit in _get_bits(factor):
                previous = last_bit_nodes.get(bit, node)
                if indices[previous] > indices[node] and not _has_path(graph, previous, node):
                    raise InputError(
                        f"nodes {node!r} and {previous!r} share classical bit {bit},"
                        " but no edge orders them"
                    )
                last_bit_nodes[bit] = node
            factors.append(factor)
        num_qubits = graph.graph.get("num_qubits", max(last_nodes, default=0) + 1)
        return cls(num_qubits, factors, graph.graph.get("phase", 0.0))

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names of its `Parameter`s, in alphabetical order."""
        return binding.list_parameter_names(self.table.stores)

    @overload
    def bind(self, values: Mapping[Any, float]) -> "FactorDAG": ...

    @overload
    def bind(self, values: Any) -> Any: ...

    def bind(self, values: Any) -> Any:
        """Return the DAG with `values` bound to its parameters, keyed by name or by `Parameter`.

        For a batch, which is a list of mappings or a mapping to lists, return a list of DAGs.

        >>> from khk_compile.ir import Parameter, PauliRotation
        >>> dag = FactorDAG(1, [PauliRotation((0,), "X", 2 * Parameter("t"))])
        >>> dag.parameters, dag.bind({"t": 0.3}), len(dag.bind({"t": [0.1, 0.2]}))
        (('t',), <FactorDAG: 1 qubits, 1 OneQubitGate>, 2)
        """
        validated = binding.validate_values(
            values, self.parameters, self.report.cancelled_parameters
        )
        return (
            [*map(self._bind_validated, validated)]
            if isinstance(validated, list)
            else self._bind_validated(validated)
        )

    def _bind_validated(self, values: binding.ParameterValues) -> "FactorDAG":
        stacks, phase = binding.bind_stacks(self.stacks, values)
        return self._from_stacks(self.num_qubits, stacks, self.phase + phase, self.report)

    @property
    def counts(self) -> dict[str, int]:
        """The number of factors of each kind. Two-qubit gates are counted by their names."""
        counts: Counter[str] = Counter()
        for stack in self.stacks:
            name = str(stack.traits["name"]) if stack.kind is TwoQubitGate else stack.kind.__name__
            counts[name] += len(stack)
        return dict(counts)

    @property
    def two_qubit_count(self) -> int:
        """The number of two-qubit gates. Blocks and other unlowered factors are not counted."""
        return self._count_gates(TwoQubitGate, 2)

    @property
    def one_qubit_count(self) -> int:
        """The number of one-qubit gates."""
        return self._count_gates(OneQubitGate, 1)

    def _count_gates(self, kind: type[Factor], width: int) -> int:
        """Return the number of factors on `width` qubits that are of `kind` or symbolic gates."""
        stacks = (stack for stack in self.stacks if stack.width == width)
        return sum(len(s) for s in stacks if s.kind is kind or binding.is_symbolic_gate(s))

    @property
    def is_lowered(self) -> bool:
        """Whether every factor is a gate. Parameterized X, Y, Z and ZZ rotations count as gates."""
        return self.one_qubit_count + self.two_qubit_count == len(self)

    def require_lowered(self) -> None:
        """Raise InputError unless every factor is a gate."""
        if not self.is_lowered:
            raise InputError(f"{self} holds factors that are not gates; synthesize it first")

    @cached_property
    def depth(self) -> int:
        """The number of factors on the longest path along the qubits."""
        return simulation.compute_depth(self.num_qubits, self.stacks)

    @cached_property
    def two_qubit_depth(self) -> int:
        """The depth without the one-qubit factors."""
        return simulation.compute_depth(self.num_qubits, [s for s in self.stacks if s.width > 1])

    def apply(self, states: ComplexArray | IntArray) -> ComplexArray:
        """Return the DAG's matrix times `states`, which has shape (2^n,) or (2^n, columns)."""
        states = np.asarray(states)
        for stack in self.stacks:
            require_bound(stack.traits.get("slopes", ()))
        if states.ndim not in (1, 2) or len(states) != 2**self.num_qubits:
            row_count = 2**self.num_qubits if self.num_qubits < 64 else f"2^{self.num_qubits}"
            raise InputError(
                f"states on {self.num_qubits} qubits need {row_count} rows,"
                f" but the shape is {states.shape}"
            )
        result = simulation.apply_stacks(
            self.num_qubits, self.stacks, states.reshape(len(states), -1)
        )
        result *= np.exp(1j * self.phase)
        return result.reshape(states.shape)

    def unitary(self) -> ComplexArray:
        """Return the DAG's matrix, including the phase. Qubit 0 is the most significant bit."""
        if self.num_qubits > MAX_QUBITS:
            raise InputError(
                f"the DAG has {self.num_qubits} qubits, but a matrix has at most {MAX_QUBITS};"
                " apply it to states instead"
            )
        return self.apply(np.eye(2**self.num_qubits))

    def to_json(self) -> str:
        """Return versioned JSON from which `from_json` restores an equal DAG and its report."""
        return serialization.serialize_dag(self.num_qubits, self.stacks, self.phase, self.report)

    @classmethod
    def from_json(
        cls,
        text: str | bytes,
        *,
        max_size: int = serialization.DEFAULT_MAX_SIZE,
        max_qubits: int | None = None,
    ) -> "FactorDAG":
        """Parse the output of `to_json`, up to `max_size` characters and `max_qubits` qubits.

        By default a circuit may have any width. Only the Cartan decomposition of a matrix is
        limited to 12 qubits, as the matrix is.

        >>> dag = FactorDAG(2, [TwoQubitGate((1, 0), "syc")], phase=0.5)
        >>> FactorDAG.from_json(dag.to_json()) == dag
        True
        """
        return cls._from_stacks(*serialization.deserialize_dag(text, max_size, max_qubits))

    def to_qasm(self, version: int = 3) -> str:
        """Return a lowered DAG as OpenQASM 3, with its phase, or as OpenQASM 2, without it.

        >>> print(FactorDAG(2, [TwoQubitGate((1, 0), "cz")]).to_qasm(2), end="")
        OPENQASM 2.0;
        include "qelib1.inc";
        qreg q[2];
        cz q[1], q[0];
        """
        return "".join(self.qasm_pieces(version))

    def qasm_pieces(self, version: int = 3) -> Iterator[str]:
        """Return the text of `to_qasm` in chunks of a few megabytes, for `file.writelines`."""
        self.require_lowered()
        return qasm.iterate_qasm_chunks(self.num_qubits, self.stacks, self.phase, version)


def _get_bits(factor: Factor) -> tuple[int, ...]:
    """Return the classical bits that `factor` reads or writes."""
    return factor.bits if isinstance(factor, Opaque) else ()


def _has_path(graph: nx.DiGraph, source: Any, target: Any) -> bool:
    return bool(graph.has_edge(source, target) or nx.has_path(graph, source, target))

"""A circuit with its declarations and non-unitary operations, and the limits on its size."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from khk_compile.ir import FactorDAG, Opaque

MAX_PROGRAM_QUBITS = 1024
MAX_PROGRAM_BITS = 4096
MAX_GATES = 1_000_000  # with definitions and loops unrolled
MAX_NESTING_DEPTH = 50  # of brackets, of blocks, and of definitions
MAX_ITERATIONS = 1_000_000  # of all loops together
MAX_OPERATORS = 5_000_000  # evaluated, with definitions and loops unrolled
MAX_EXPRESSION_DEPTH = 200  # the reference parser recurses 4 frames for each level
MAX_INTEGER_BITS = 4096
MAX_POWER = 2**24  # of nested pow modifiers, which multiply the rounding error of a matrix


class Instruction(NamedTuple):
    """An operation that is not compiled: measure, reset, barrier or delay."""

    text: str
    bit: str | None = None  # the target bit of a measurement


class ControlFlow(NamedTuple):
    """An if with an optional else, a while or a box. Its bodies number its qubits from 0."""

    header: str
    bodies: tuple["Circuit", ...]


class Circuit(NamedTuple):
    """A DAG, and the operations that the labels of its Opaque factors index."""

    dag: FactorDAG
    operations: tuple[Instruction | ControlFlow, ...] = ()

    def iterate_dags(self) -> Iterator[FactorDAG]:
        """Yield the DAG of this circuit, then those of all nested control-flow bodies."""
        yield self.dag
        for operation in self.operations:
            for body in operation.bodies if isinstance(operation, ControlFlow) else ():
                yield from body.iterate_dags()

    def map_dags(self, transform: Callable[[FactorDAG], FactorDAG]) -> "Circuit":
        """Return a copy with `transform` applied to its DAG and to those of all nested bodies."""
        operations = tuple(
            operation._replace(bodies=tuple(body.map_dags(transform) for body in operation.bodies))
            if isinstance(operation, ControlFlow)
            else operation
            for operation in self.operations
        )
        return Circuit(transform(self.dag), operations)

    def count_gates_by_width(self) -> Counter[int]:
        """Return the number of gates on each number of qubits, including those in bodies."""
        counts: Counter[int] = Counter()
        for stack in (stack for dag in self.iterate_dags() for stack in dag.stacks):
            if stack.kind is not Opaque:
                counts[stack.width] += len(stack)
        return counts


class Program(NamedTuple):
    """A circuit with its declarations."""

    circuit: Circuit
    qubit_names: tuple[str, ...]
    bit_registers: dict[str, int | None]  # the size of each, or None for a single bit
    inputs: dict[str, int]  # the float width of each parameter that is bound at run time
    outputs: frozenset[str] = frozenset()  # the bit registers that are declared with `output`

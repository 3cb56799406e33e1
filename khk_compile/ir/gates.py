"""Iterators over the gates of a lowered DAG, for adapters and writers."""

from collections.abc import Iterator, Sequence
from typing import Any

from khk_compile.gates import GateKey
from khk_compile.ir.chunks import interleave_by_node, iterate_gate_chunks, list_symbolic_gates
from khk_compile.ir.dag import FactorDAG
from khk_compile.ir.opaque import Opaque
from khk_compile.ir.pauli_rotation import PauliRotation
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.ir.stack import Stack
from khk_compile.linalg.spinors import to_euler_angles

ROTATION_NAME = "rot"
type Gate = tuple[GateKey, tuple[int, ...], tuple[Any, ...]]


def iterate_gates(dag: FactorDAG) -> Iterator[Gate]:
    """Iterate over the (name, qubits, angles) of `dag` in time order, in bounded memory.

    A one-qubit gate is "rot" with the angles (φ, θ, ω) of Rz(ω) Ry(θ) Rz(φ), as in PennyLane's
    `Rot`. A two-qubit gate is identified by its name if built in, or else by its `NativeGate`.
    Only "rzz" has an angle. The phase is `dag.phase`.

    With parameters there are also "rx", "ry", "rz" and "rzz", each with an `Expression` for its
    angle θ, and "phase", which is exp(-iθ/2).

    Args:
        dag: A circuit, as from `synthesize`.

    Returns:
        An iterator over its gates.

    Raises:
        InputError: The DAG holds a factor that is not a gate.

    >>> from khk_compile import OneQubitGate, TwoQubitGate
    >>> dag = FactorDAG(2, [OneQubitGate((1,), [1, 0]), TwoQubitGate((1, 0), "cx")])
    >>> [(name, qubits) for name, qubits, angles in iterate_gates(dag)]
    [('rot', (1,)), ('cx', (1, 0))]
    """
    dag.require_lowered()
    symbolic_stacks = [stack for stack in dag.stacks if stack.kind is PauliRotation]
    numeric_gates = _iterate_numeric_gates(
        [stack for stack in dag.stacks if stack.kind is not PauliRotation]
    )
    return interleave_by_node(
        numeric_gates, ((node, [gate]) for node, gate in list_symbolic_gates(symbolic_stacks))
    )


def _iterate_numeric_gates(stacks: Sequence[Stack]) -> Iterator[Gate]:
    """Yield (name, qubits, angles) for each gate of `stacks`, which have no parameters."""
    for chunk in iterate_gate_chunks(stacks):
        angles = iter(to_euler_angles(chunk.spinors[chunk.codes < 0]).tolist())
        keys = [gate.key for gate in chunk.gates]
        rows = zip(chunk.codes.tolist(), chunk.qubits.tolist(), chunk.angles.tolist(), strict=True)
        for code, (first, second), angle in rows:
            if code < 0:
                yield ROTATION_NAME, (first,), tuple(next(angles))
            else:
                yield keys[code], (first, second), (angle,) if chunk.gates[code].has_angle else ()


def iterate_operations(dag: FactorDAG) -> Iterator[Gate | Opaque]:
    """Iterate over `dag` like `iterate_gates`, and yield each `Opaque` factor unchanged.

    Args:
        dag: A circuit, as from `compile_dag`.

    Returns:
        An iterator over its gates and Opaques.

    Raises:
        InputError: The DAG holds a factor that is neither a gate nor an `Opaque`.

    >>> list(iterate_operations(FactorDAG(1, [Opaque((0,), label=7)])))[0].label
    7
    """
    rewrite = TrustedRewrite(dag)
    opaques = dict[int, Any]()
    for stack in dag.stacks_of(Opaque):
        rewrite.remove(stack.nodes)
        opaques.update(zip(stack.nodes.tolist(), stack.factors(), strict=True))
    gates: Iterator[Gate | Opaque] = iterate_gates(rewrite.finish())
    return interleave_by_node(gates, ((node, [opaques[node]]) for node in sorted(opaques)))

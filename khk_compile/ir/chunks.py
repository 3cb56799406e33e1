"""The gates of a lowered DAG as arrays in time order."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from khk_compile.gates import NativeGate
from khk_compile.ir.factors import OneQubitGate
from khk_compile.ir.parameters import Expression
from khk_compile.ir.pauli_rotation import GATE_WORDS
from khk_compile.ir.stack import QUBIT_DTYPE, Stack
from khk_compile.linalg.arrays import ComplexArray, IntArray, RealArray

CHUNK_SIZE = 2**16


class GateChunk(NamedTuple):
    """Consecutive gates as arrays, with one row for each gate."""

    codes: IntArray  # the index of a two-qubit gate in `gates`, or -1 for a one-qubit gate
    qubits: IntArray  # a one-qubit gate has its qubit twice
    spinors: ComplexArray  # zero for a two-qubit gate
    angles: RealArray  # of a two-qubit gate that has an angle, otherwise zero
    gates: tuple[NativeGate, ...]  # the same in every chunk of a DAG


def iterate_gate_chunks(stacks: Sequence[Stack], size: int = CHUNK_SIZE) -> Iterator[GateChunk]:
    """Yield the gates of `stacks` in time order, in chunks of at most `size` gates."""
    stacks = sorted(stacks, key=lambda stack: stack.kind is OneQubitGate)
    gates = tuple(NativeGate.of(s.traits["name"]) for s in stacks if s.kind is not OneQubitGate)
    end = max((int(stack.nodes[-1]) + 1 for stack in stacks), default=0)
    if 0 < end <= size and end == sum(map(len, stacks)):  # a single chunk, with no missing node
        yield _build_chunk(stacks, [stack.nodes for stack in stacks], gates)
        return
    for start in range(0, end, size):
        parts = [s.select(slice(*np.searchsorted(s.nodes, [start, start + size]))) for s in stacks]
        is_present = np.zeros(size, dtype=bool)
        for part in parts:
            is_present[part.nodes - start] = True
        rows = is_present.cumsum() - 1
        yield _build_chunk(parts, [rows[part.nodes - start] for part in parts], gates)


def _build_chunk(
    parts: list[Stack], rows: list[IntArray], gates: tuple[NativeGate, ...]
) -> GateChunk:
    """Return the chunk in which the gates of parts[i] have the row indices rows[i]."""
    gate_count = sum(map(len, rows))
    codes = np.empty(gate_count, dtype=np.int32)
    qubits = np.empty((gate_count, 2), dtype=QUBIT_DTYPE)
    spinors = np.zeros((gate_count, 2), dtype=complex)
    angles = np.zeros(gate_count)
    for code, (part, indices) in enumerate(zip(parts, rows, strict=True)):
        qubits[indices] = part.qubits
        if part.kind is OneQubitGate:
            codes[indices], spinors[indices] = -1, part.values
            continue
        codes[indices] = code
        if gates[code].has_angle:
            angles[indices] = part.values[:, 0]
    return GateChunk(codes, qubits, spinors, angles, gates)


def list_symbolic_gates(
    stacks: Sequence[Stack],
) -> list[tuple[int, tuple[str, tuple[int, ...], tuple[Expression]]]]:
    """Return (node, (name, qubits, (angle,))) for each symbolic gate of `stacks`, in time order."""
    return sorted(
        (
            node,
            (GATE_WORDS[s.traits["word"]], tuple(qubits), (Expression(s.traits["slopes"], angle),)),
        )
        for s in stacks
        for node, qubits, angle in zip(
            s.nodes.tolist(), s.qubits.tolist(), s.values.tolist(), strict=True
        )
    )


def interleave_by_node[Item](
    gate_items: Iterator[Item], insertions: Iterable[tuple[int, Iterable[Item]]]
) -> Iterator[Item]:
    """Yield `gate_items`, with the items of each (node, items) of `insertions` at that node.

    `gate_items` has one item for each node that is not in `insertions`. Both are in time order.
    """
    next_node = 0
    for node, items in insertions:
        yield from islice(gate_items, node - next_node)
        yield from items
        next_node = node + 1
    yield from gate_items

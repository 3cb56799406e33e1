"""The values of `gate=`: one gate for every pair and direction, or a gate for each pair."""

from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from khk_compile.errors import InputError
from khk_compile.gates.by_pair import ByPair
from khk_compile.gates.native_gate import NAMED_GATES, GateKey, NativeGate

type GateLike = str | NativeGate | ArrayLike | Mapping[tuple[int, int], Any]  # user input
type GateChoice = str | NativeGate | ByPair[GateKey]  # as `Options` holds it

_MAX_IDEAL_DISTANCE = 0.25  # in Weyl coordinates; a device's measured gates are much closer


def validate_gate(gate: GateLike) -> GateChoice:
    """Return the key of `gate` or, for a mapping, a `ByPair` of keys."""
    if isinstance(gate, ByPair):
        return gate
    if isinstance(gate, Mapping):
        return ByPair.from_mapping("gate", gate, lambda value: NativeGate.of(value).key)
    return NativeGate.of(gate).key


def get_directed_gate(gate: GateChoice, a: int, b: int) -> tuple[NativeGate, bool]:
    """Return the gate of the pair (`a`, `b`), and whether it runs only from `b` to `a`."""
    if not isinstance(gate, ByPair):
        return NativeGate.of(gate), False
    pair = gate.find_pair(a, b, "gate")
    return NativeGate.of(gate[pair]), pair != (a, b)


def restrict_to_directions(gate: GateChoice, edges: Set[tuple[int, int]]) -> GateChoice:
    """Return `gate` on the directed `edges` only.

    Raises:
        InputError: A mapping lists a pair only in the direction that `edges` lacks.
    """
    if not isinstance(gate, ByPair):
        is_symmetric = all((b, a) in edges for a, b in edges)
        return gate if is_symmetric else ByPair(dict.fromkeys(edges, gate))
    for a, b in sorted(edges):
        if (pair := gate.find_pair(a, b, "gate")) not in edges:
            raise InputError(
                f"gate must list the pair in the direction of the coupling, {(a, b)}, got {pair}"
            )
    return ByPair({pair: gate[pair] for pair in gate if pair in edges}) or NativeGate.of(gate).key


def restrict_gate_to(gate: GateChoice, qubits: Sequence[int]) -> GateChoice:
    """Return `gate` restricted to `qubits`, with each qubit replaced by its index in `qubits`."""
    if not isinstance(gate, ByPair):
        return gate
    return gate.restrict_to(qubits) or NativeGate.of(gate).key


def list_gates(gate: GateChoice) -> list[NativeGate]:
    """Return the native gate of each pair in `gate`, or a list of the single gate."""
    return [NativeGate.of(key) for key in (gate.values() if isinstance(gate, ByPair) else [gate])]


def find_ideal_gate(gate: GateChoice) -> NativeGate | None:
    """Return the named gate that all gates in `gate` approximate, or None.

    Gates are compared up to one-qubit gates.
    """
    gates = list_gates(gate)
    if not any(native.is_numerical for native in gates) or any(
        native.has_angle for native in gates
    ):
        return None
    points = np.array([native.coordinates for native in gates])
    named_gates = [native for native in NAMED_GATES.values() if not native.has_angle]
    distances = [native.bound_errors(points)[:, 1].max() for native in named_gates]
    return named_gates[int(np.argmin(distances))] if min(distances) <= _MAX_IDEAL_DISTANCE else None

"""Add the qubits of `clean_ancillas` to a circuit."""

from collections.abc import Iterable, Mapping
from itertools import count, islice
from numbers import Integral
from typing import Any

import cirq
import networkx as nx

from khk_compile import InputError
from khk_compile.api import list_nearest_nodes


def select_ancillas(
    clean_ancillas: Any, qubits: Iterable[cirq.Qid], graph: nx.Graph | None
) -> list[cirq.Qid]:
    """Return the qubits that `clean_ancillas` lists or counts, for a circuit on `qubits`.

    Counted qubits are the nearest free ones in `graph`, or new named qubits if that is None.
    """
    if not isinstance(clean_ancillas, Integral) or int(clean_ancillas) < 0:
        ancillas: list[Any] = [*clean_ancillas] if isinstance(clean_ancillas, Iterable) else [None]
        if not all(isinstance(qubit, cirq.Qid) and qubit.dimension == 2 for qubit in ancillas):
            raise InputError(
                f"clean_ancillas must be a count or qubits, got {clean_ancillas!r:.60}"
            )
        return ancillas
    if not clean_ancillas:
        return []
    used_qubits = sorted(qubits)
    names = (cirq.NamedQubit(f"ancilla_{index}") for index in count())
    candidates = names if graph is None else list_nearest_nodes(graph, used_qubits)
    ancillas = [*islice((q for q in candidates if q not in used_qubits), int(clean_ancillas))]
    if len(ancillas) < int(clean_ancillas):
        raise InputError(
            f"clean_ancillas must be at most the {len(ancillas)} free qubits that are coupled to"
            f" the circuit, got {clean_ancillas}"
        )
    return ancillas


def place_ancillas(initial_map: Any, ancillas: list[cirq.Qid], graph: nx.Graph) -> Any:
    """Return `initial_map` with the nearest free qubit of `graph` for each omitted ancilla."""
    if not isinstance(initial_map, Mapping) or not ancillas:
        return initial_map
    unplaced = [qubit for qubit in ancillas if qubit not in initial_map]
    free_qubits = list_nearest_nodes(graph, initial_map.values())
    return {**initial_map, **dict(zip(unplaced, free_qubits, strict=False))}

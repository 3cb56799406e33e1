"""Share compilations among tapes that differ only in constant angles or in their final basis.

A tape that repeats gets the same gates again, since PennyLane may rebuild it to differentiate it.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from khk_compile import AccuracyError, Block, FactorDAG, InputError, Options
from khk_compile.api import MAX_SHARED_ANGLE, MAX_SHARING_OVERHEAD, CompiledCircuit, derive_circuit
from khk_compile.ir import iterate_operations
from khk_pennylane.decomposition import is_in_gradient_transform
from khk_pennylane.gate_kinds import ConstantMatrix, ModifiedKind
from khk_pennylane.settings import Settings
from khk_pennylane.tape_structure import (
    MAX_CACHED_TAPES,
    TapeStructure,
    build_dag,
    compile_structure,
    is_cacheable,
)

type _Result = tuple[CompiledCircuit, list[Any]]  # as `compile_structure` returns it
type _Compiler = Callable[[TapeStructure], _Result]


class _Template(NamedTuple):
    """A circuit for all tapes that have `angles` wherever `is_shared` is False."""

    is_shared: Any
    angles: Any
    compiled: CompiledCircuit


@dataclass
class _Family:
    """The angles of the first two tapes of one structure, and the templates made from them."""

    samples: list[Any] = field(default_factory=list)
    max_count: int = 0  # of two-qubit gates, in the circuits of `samples`
    templates: list[_Template] = field(default_factory=list)
    lock: threading.Lock = field(default_factory=threading.Lock)


def compile_in_family(
    structure: TapeStructure, num_qubits: int, settings: Settings, **keywords: Any
) -> _Result:
    """Return `compile_structure` of the arguments, or a circuit derived from that of similar tapes.

    The first two sets of angles are compiled as numbers. Later ones are bound to a template.
    """

    def compile_gates(gates: TapeStructure) -> _Result:
        return compile_structure(gates, num_qubits, settings, **keywords)

    # A gradient transform needs equal gates from two calls, which an eviction could prevent.
    if not is_cacheable(structure, settings) or is_in_gradient_transform():
        return compile_gates(structure)
    is_observed = keywords.get("final_bases") or keywords.get("observables")
    body, suffix = (structure, ()) if is_observed else _split_suffix(structure)
    build = partial(
        build_dag, num_qubits=num_qubits, input_atol=settings.get("input_atol", Options.input_atol)
    )
    context = num_qubits, tuple(keywords.items()), tuple(settings.items())
    skeleton, angles = _extract_angles(body)
    if not np.abs(angles).max(initial=0) <= MAX_SHARED_ANGLE:
        return compile_gates(structure)
    family = _get_family((skeleton, context))
    with family.lock:
        is_sample = any(np.array_equal(angles, sample) for sample in family.samples)
        for is_shared, constants, compiled in () if is_sample else family.templates:
            if (is_shared | (angles == constants)).all():
                values = {f"c{k}": angles[k] for k in np.flatnonzero(is_shared).tolist()}
                return _list_operations(derive_circuit(compiled, values, build(suffix)))
        if not (bases := _get_compiled_bases((body, context))):
            bases.append((suffix, compile_gates(structure)))
        first_suffix, result = bases[0]
        if not is_sample and len(family.samples) < 2:
            family.samples.append(angles)
            family.max_count = max(family.max_count, result[0].dag.two_qubit_count)
            if len(family.samples) == 2:
                family.templates = _compile_templates(skeleton, family, compile_gates)
    if suffix == first_suffix:
        return result
    inverse = [Block(f.qubits, f.unitary().conj().T) for f in reversed(build(first_suffix).factors)]
    basis_change = FactorDAG(num_qubits, [*inverse, *build(suffix).factors])
    return _list_operations(derive_circuit(result[0], {}, basis_change))


@lru_cache(maxsize=MAX_CACHED_TAPES)
def _get_family(key: Hashable) -> _Family:
    return _Family()


@lru_cache(maxsize=MAX_CACHED_TAPES)
def _get_compiled_bases(key: Hashable) -> list[tuple[TapeStructure, _Result]]:
    """Return a list for the suffix and the result of the first tape with the body in `key`."""
    return []


def _list_operations(compiled: CompiledCircuit) -> _Result:
    return compiled, list(iterate_operations(compiled.dag))


def _split_suffix(structure: TapeStructure) -> tuple[TapeStructure, TapeStructure]:
    """Split `structure` into a body, and the constant one-qubit gates that end each qubit."""
    body = []
    suffix = []
    closed_qubits: set[int] = set()
    for entry in reversed(structure):
        qubits, kind, angles = entry
        is_final = len(qubits) == 1 and qubits[0] not in closed_qubits
        if is_final and isinstance(kind, type | ConstantMatrix) and str not in map(type, angles):
            suffix.append(entry)
        else:
            body.append(entry)
            closed_qubits.update(qubits)
    return tuple(body[::-1]), tuple(suffix[::-1])


def _accepts_parameters(kind: Any) -> bool:
    """Return whether gates of `kind` can be compiled without the values of their angles."""
    if type(kind) is ModifiedKind:
        return all(n == 0 or (n == 1 and _accepts_parameters(inner)) for _, inner, n in kind.gates)
    return isinstance(kind, type | str)


def _extract_angles(body: TapeStructure) -> tuple[Any, Any]:
    """Return `body` with None for each constant angle that can be shared, and their array."""
    skeleton = []
    values = []
    for qubits, kind, angles in body:
        if angles and _accepts_parameters(kind):
            values += [angle for angle in angles if type(angle) is not str]
            angles = tuple([angle if type(angle) is str else None for angle in angles])  # type: ignore[misc]
        skeleton.append((qubits, kind, angles))
    return tuple(skeleton), np.array(values, dtype=float)


def _insert_angles(skeleton: Any, values: Sequence[float | str]) -> TapeStructure:
    """Return `skeleton` with `values` for its Nones. A `Rot` with a name becomes three gates."""
    remaining = iter(values)
    entries: list[Any] = []
    for qubits, kind, slots in skeleton:
        angles = tuple(next(remaining) if slot is None else slot for slot in slots)
        if not (isinstance(kind, type) and len(angles) == 3 and str in map(type, angles)):
            entries.append((qubits, kind, angles))
            continue
        z_rotation = qml.PhaseShift if kind is qml.U3 else qml.RZ
        first, second, third = (angles[k] for k in ((2, 0, 1) if kind is qml.U3 else (0, 1, 2)))
        rotations = (z_rotation, first), (qml.RY, second), (z_rotation, third)
        entries += [(qubits, rotation, (angle,)) for rotation, angle in rotations]
    return tuple(entries)


def _compile_templates(skeleton: Any, family: _Family, compile_gates: _Compiler) -> list[_Template]:
    """Return the templates that are short enough, shortest first.

    One shares every angle. If that costs gates, another shares only those that differ so far.
    """
    first, second = family.samples
    random_angles = np.random.default_rng(0).uniform(0.2, 1.3, len(first))
    templates: list[_Template] = []
    masks = [np.ones(len(first), dtype=bool), first != second]
    for is_shared in masks[: 1 if masks[1].all() else 2]:
        values = [f"c{k}" if is_shared[k] else angle for k, angle in enumerate(second.tolist())]
        with suppress(InputError, AccuracyError):  # such tapes are compiled one by one
            compiled = compile_gates(_insert_angles(skeleton, values))[0]
            count = compiled.dag.two_qubit_count
            reference_count = family.max_count
            if count > MAX_SHARING_OVERHEAD * reference_count:  # both samples may be special
                generic_angles = np.where(is_shared, random_angles, second).tolist()
                reference = compile_gates(_insert_angles(skeleton, generic_angles))[0]
                reference_count = reference.dag.two_qubit_count
            if count <= MAX_SHARING_OVERHEAD * reference_count:
                templates.append(_Template(is_shared, second, compiled))
            if count <= family.max_count:
                break
    return sorted(templates, key=lambda template: template.compiled.dag.two_qubit_count)

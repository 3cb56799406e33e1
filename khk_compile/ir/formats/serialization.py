"""The JSON format of a factor DAG. docs/reference/file-formats.md describes it field by field."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import fields
from types import NoneType
from typing import Any

import numpy as np

from khk_compile.errors import InputError
from khk_compile.gates import NativeGate
from khk_compile.ir.checks import MAX_STATE_QUBITS, MAX_WIRES, check_stacks, check_time_order
from khk_compile.ir.controlled import Body, Controlled
from khk_compile.ir.evolution import Evolution
from khk_compile.ir.factors import (
    MAX_QUBITS,
    Block,
    CartanFactor,
    Factor,
    Multiplexer,
    OneQubitGate,
    TwoQubitGate,
)
from khk_compile.ir.parameters import Expression, build_affine_angle
from khk_compile.ir.partial.isometry import Isometry
from khk_compile.ir.pauli_rotation import PauliRotation
from khk_compile.ir.report import Report
from khk_compile.ir.stack import Stack, list_factors, stack_factors
from khk_compile.pauli.sums import PauliSum

FORMAT = "khk-factor-dag"
VERSIONS = (1, 2, 3, 4)
# For each kind, the first format version that holds it and the maximum width of one factor.
_MIN_VERSION_AND_MAX_WIDTH: dict[type[Factor], tuple[int, int]] = {
    **dict.fromkeys(
        (Block, CartanFactor, Multiplexer, OneQubitGate, TwoQubitGate), (1, MAX_QUBITS)
    ),
    Isometry: (2, MAX_STATE_QUBITS),
    **dict.fromkeys((PauliRotation, Evolution), (3, MAX_WIRES)),
    Controlled: (4, MAX_WIRES),
}
_KINDS_BY_NAME = {kind.__name__: kind for kind in _MIN_VERSION_AND_MAX_WIDTH}
_GATES_OF_VERSION_1 = ("cx", "cz", "sqrt_iswap", "sqrt_iswap_inv", "syc")
_MAX_CUSTOM_GATES = 10_000  # each takes a millisecond to check
_MAX_BODY_DEPTH = 100
DEFAULT_MAX_SIZE = 256 * 2**20  # holds any 10-qubit circuit
_REQUIRED_REPORT_FIELDS = ("route", "error", "approximation", "input_distance")
_MAX_CONTAINERS = 1_000_000  # five for each stack; each takes far more memory than its text


def serialize_dag(num_qubits: int, stacks: Sequence[Stack], phase: float, report: Report) -> str:
    """Return the JSON text of a DAG. Python prints floats so that they round-trip bit for bit."""
    entries = list(map(_serialize_stack, stacks))
    document = {
        "format": FORMAT,
        "version": max(map(_get_min_version, stacks), default=1),
        "num_qubits": num_qubits,
        "phase": phase,
        "report": _serialize_report(report),
        "stacks": entries,
    }
    return json.dumps(document, separators=(",", ":"), allow_nan=False, default=_serialize_trait)


def _serialize_stack(stack: Stack) -> dict[str, Any]:
    """Return the JSON object of `stack`. A controlled body is a list of such objects."""
    if _KINDS_BY_NAME.get(stack.kind.__name__) is not stack.kind:
        raise InputError(f"a DAG's JSON cannot hold a factor of the kind {stack.kind.__name__}")
    traits = dict(stack.traits)
    if stack.kind is Controlled:
        traits["local_body"] = list(map(_serialize_stack, stack_factors(traits["local_body"])))
    return {
        "kind": stack.kind.__name__,
        "width": stack.width,
        "traits": traits,
        "nodes": stack.nodes.tolist(),
        "qubits": stack.qubits.ravel().tolist(),
        "values": stack.values.ravel().view(float).tolist(),
    }


def _get_min_version(stack: Stack) -> int:
    """Return the lowest format version that can hold `stack`."""
    needs_version_2 = stack.kind is TwoQubitGate and stack.traits["name"] not in _GATES_OF_VERSION_1
    return 2 if needs_version_2 else _MIN_VERSION_AND_MAX_WIDTH[stack.kind][0]


def _serialize_trait(trait: NativeGate | PauliSum) -> dict[str, Any]:
    if isinstance(trait, PauliSum):
        return {"words": list(trait), "coefficients": list(trait.values())}
    return {"name": trait.name, "matrix": trait.matrix.ravel().view(float).tolist()}


def _serialize_report(report: Report) -> dict[str, Any]:
    """Return the stored fields of `report`, without the optional ones that are None or empty."""
    entries = [(f.name, getattr(report, f.name)) for f in fields(report) if f.compare]
    return {k: v for k, v in entries if k in _REQUIRED_REPORT_FIELDS or v not in (None, ())}


def deserialize_dag(
    text: str | bytes, max_size: int, max_qubits: int | None
) -> tuple[int, list[Stack], float, Report]:
    """Parse and validate `text`, and return the qubit count, stacks, phase and report."""
    document = _parse_json(text, max_size)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'this JSON is not a factor DAG: it lacks "format": "{FORMAT}"')
    version = _read_field(document, "version", int)
    if version not in VERSIONS:
        raise InputError(f"the DAG has format version {version}; this release reads 1 to 4")
    num_qubits = _read_field(document, "num_qubits", int)
    if max_qubits is not None and num_qubits > max_qubits:
        raise InputError(f"the DAG declares {num_qubits} qubits, and the limit is {max_qubits}")
    phase = _read_float(document, "phase")
    entries = _read_field(document, "stacks", list)
    names = [traits.get("name") for traits in _iterate_traits(entries)]
    if sum(isinstance(name, dict) for name in names) > (_MAX_CUSTOM_GATES if version > 1 else 0):
        raise InputError(
            "the DAG's JSON defines too many gates: format 1 holds none, and format 2 up to"
            f" {_MAX_CUSTOM_GATES}"
        )
    # An empty stack takes no text, but checking it would build a matrix of its width.
    stacks = [stack for stack in map(_read_stack, entries) if len(stack)]
    is_decomposition = any(stack.kind is CartanFactor for stack in stacks)
    if max_qubits is None and is_decomposition and num_qubits > MAX_QUBITS:
        raise InputError(
            f"the DAG declares {num_qubits} qubits, and the limit for the Cartan factors of a"
            f" matrix is {MAX_QUBITS}; pass a larger max_qubits if you trust it"
        )
    check_time_order(stacks)
    check_stacks(num_qubits, stacks, phase)
    return num_qubits, stacks, phase, _read_report(_read_field(document, "report", dict))


def _iterate_traits(entries: list[Any], depth: int = 0) -> Iterator[dict[str, Any]]:
    """Yield the raw traits of each stack in `entries`, also inside controlled bodies."""
    if depth > _MAX_BODY_DEPTH:
        raise InputError(f"the DAG's JSON nests bodies more than {_MAX_BODY_DEPTH} deep")
    for entry in entries:
        yield (traits := _read_field(entry, "traits", dict))
        if "local_body" in traits:
            yield from _iterate_traits(_read_field(traits, "local_body", list), depth + 1)


def _parse_json(text: str | bytes, max_size: int) -> Any:
    """Parse `text` as JSON; raise InputError if it is invalid or exceeds a size limit."""
    if not isinstance(text, str | bytes):
        raise InputError(f"a DAG's JSON must be text or bytes, got {type(text).__name__}")
    if len(text) > max_size:
        raise InputError(
            f"the DAG's JSON has {len(text)} characters, above the limit of {max_size};"
            " pass a larger max_size if you trust it"
        )
    try:
        if isinstance(text, bytes):
            text = text.decode(json.detect_encoding(text))
        if text.count("[") + text.count("{") > _MAX_CONTAINERS:
            raise RecursionError
        return json.loads(text.removeprefix("\ufeff"))
    except RecursionError:
        raise InputError("the DAG's JSON is nested too deeply, or has too many lists") from None
    except ValueError as error:
        raise InputError(f"the DAG is not valid JSON: {error}") from None


def _read_field(entry: Any, name: str, *types: type) -> Any:
    """Return entry[name]; raise InputError if it is missing or its type is not in `types`."""
    if not isinstance(entry, dict) or name not in entry:
        raise InputError(f'the DAG\'s JSON lacks the field "{name}"')
    if type(entry[name]) not in types:
        actual_type = type(entry[name]).__name__
        raise InputError(
            f'"{name}" in the DAG\'s JSON must be {types[0].__name__}, got {actual_type}'
        )
    return entry[name]


def _read_float(entry: Any, name: str) -> float:
    return float(_read_array({name: [_read_field(entry, name, float, int)]}, name, float, 1)[0])


def _read_array(entry: Any, name: str, dtype: type, count: int | None = None) -> np.ndarray:
    """Return the list entry[name] as a finite array of `dtype`, of length `count` if given."""
    items = _read_field(entry, name, list)
    if count is not None and len(items) != count:
        raise InputError(f'"{name}" in the DAG\'s JSON has {len(items)} numbers, not {count}')
    if not set(map(type, items)) <= {int, dtype}:
        raise InputError(f'"{name}" in the DAG\'s JSON must be a flat list of {dtype.__name__}')
    try:
        numbers: np.ndarray = np.array(items, dtype=dtype)
    except OverflowError:
        raise InputError(f'"{name}" in the DAG\'s JSON holds a number that is too large') from None
    if not np.isfinite(numbers).all():
        raise InputError(f'"{name}" in the DAG\'s JSON holds NaN or infinity')
    return numbers


def _read_trait(traits: dict[str, Any], name: str) -> Any:
    """Return the trait `name`, deserialized from the JSON object `traits`."""
    if name == "name" and isinstance(gate := traits[name], dict):
        matrix = _read_array(gate, "matrix", float, 32).view(complex).reshape(4, 4)
        return NativeGate(matrix, _read_field(gate, "name", str))
    if name == "hamiltonian":
        words = _read_strings(traits[name], "words")
        coefficients = _read_array(traits[name], "coefficients", float, len(words))
        return PauliSum(zip(words, coefficients.tolist(), strict=True))
    if name == "control_values":
        return tuple(_read_array(traits, name, int).tolist())
    if name == "ancilla_count":
        return _read_field(traits, name, int)
    if name == "local_body":
        stacks = [stack for stack in map(_read_stack, traits[name]) if len(stack)]
        check_time_order(stacks)
        return Body(list_factors(stacks))
    if name == "slopes":
        pairs = _read_field(traits, name, list)
        if not all(type(p) is list and len(p) == 2 and type(p[0]) is str and p[0] for p in pairs):
            raise InputError('"slopes" in the DAG\'s JSON must be pairs of a name and a number')
        angle = build_affine_angle(
            ((key, _read_float({name: coefficient}, name)) for key, coefficient in pairs), 0.0
        )
        return angle.slopes if isinstance(angle, Expression) else ()
    return _read_field(
        traits, name, *((int, NoneType) if name in ("steps", "order") else (str, int))
    )


def _read_strings(entry: Any, name: str) -> tuple[str, ...]:
    strings = _read_field(entry, name, list)
    if not all(isinstance(string, str) for string in strings):
        raise InputError(f'"{name}" in the DAG\'s JSON must be a list of str')
    return tuple(strings)


def _read_stack(entry: Any) -> Stack:
    """Return the stack of the JSON object `entry`, with its kind, traits and shapes validated."""
    name, width = _read_field(entry, "kind", str), _read_field(entry, "width", int)
    if name not in _KINDS_BY_NAME:
        raise InputError(f"the DAG has a factor of unknown kind {name[:40]!r}")
    kind = _KINDS_BY_NAME[name]
    max_width = _MIN_VERSION_AND_MAX_WIDTH[kind][1]
    if not 1 <= width <= max_width:
        raise InputError(
            f"a factor of the kind {name} acts on 1 to {max_width} qubits, got {width}"
        )
    raw_traits = _read_field(entry, "traits", dict)
    if set(raw_traits) != set(kind.get_trait_names()):
        raise InputError(
            f"a {name} in the DAG's JSON must have the traits {kind.get_trait_names()}"
        )
    traits = {trait: _read_trait(raw_traits, trait) for trait in kind.get_trait_names()}
    nodes = _read_array(entry, "nodes", int)
    shape = (len(nodes), *kind.shape(width, **traits))
    qubits = _read_array(entry, "qubits", int, len(nodes) * width).reshape(-1, width)
    float_count = math.prod(shape) * (2 if kind.DTYPE is complex else 1)
    values: np.ndarray = (
        _read_array(entry, "values", float, float_count).view(kind.DTYPE).reshape(shape)
    )
    # Clipping keeps an invalid qubit out of range; the cast to 16 bits would wrap it around.
    return Stack.of(kind, qubits.clip(-1, MAX_WIRES), values, **traits).at(nodes)


def _read_report(entry: dict[str, Any]) -> Report:
    """Read each stored field of `Report` by the type of its default."""
    values: dict[str, Any] = {"route": _read_field(entry, "route", str)}
    for name, default in ((f.name, f.default) for f in fields(Report) if f.compare):
        if default == () and name in entry:
            values[name] = _read_strings(entry, name)
        elif default == 0 or (default is None and entry.get(name) is not None):
            values[name] = _read_float(entry, name)
    return Report(**values)

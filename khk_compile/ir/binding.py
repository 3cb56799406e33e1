"""Bind values to the parameters of a DAG."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from khk_compile.errors import InputError
from khk_compile.ir.controlled import Body, Controlled
from khk_compile.ir.parameters import Parameter
from khk_compile.ir.pauli_rotation import GATE_WORDS, PauliRotation, make_phase
from khk_compile.ir.stack import Stack, list_factors, stack_factors
from khk_compile.linalg import spinors

ParameterValues = dict[str, float]


def is_symbolic_gate(stack: Stack) -> bool:
    """Return whether `stack` holds parameterized rotations that are valid in a lowered circuit."""
    traits = stack.traits
    return stack.kind is PauliRotation and bool(traits["slopes"]) and traits["word"] in GATE_WORDS


def list_parameter_names(stacks: Sequence[Stack]) -> tuple[str, ...]:
    """Return the names of the parameters in `stacks`, in alphabetical order."""
    return tuple(sorted({name for stack in stacks for name in _iterate_names(stack.traits)}))


def _iterate_names(traits: Mapping[str, Any]) -> Iterator[str]:
    """Yield the parameter names in the `traits` of a factor, also inside a controlled body."""
    yield from (name for name, _ in traits.get("slopes", ()))
    for factor in traits.get("local_body", ()):
        yield from _iterate_names(vars(factor))


def validate_values(
    raw_values: Any, names: Sequence[str], optional_names: Sequence[str]
) -> ParameterValues | list[ParameterValues]:
    """Return a float for each of `names`, or a list of such mappings for a batch.

    `raw_values` may also have values for `optional_names`. Invalid input raises InputError.
    """
    if isinstance(raw_values, list | tuple) and all(isinstance(row, Mapping) for row in raw_values):
        rows = [validate_values(row, names, optional_names) for row in raw_values]
        return [member for row in rows for member in (row if isinstance(row, list) else [row])]
    if not isinstance(raw_values, Mapping):
        raise InputError(f"values must be a mapping from names to numbers, got {raw_values!r:.60}")
    values_by_name = {
        key.name if isinstance(key, Parameter) else key: v for key, v in raw_values.items()
    }
    if unknown := values_by_name.keys() - {*names, *optional_names}:
        known_names = ", ".join(map(repr, names[:20])) or "none"
        raise InputError(
            f"the DAG has no parameter {min(unknown, key=str)!r}; it has {known_names}"
        )
    if missing := [name for name in names if name not in values_by_name]:
        raise InputError(f"the parameter {missing[0]!r} is given no value")
    arrays = {name: _to_real_array(name, value) for name, value in values_by_name.items()}
    if len(lengths := {len(array) for array in arrays.values() if array.ndim}) > 1:
        raise InputError(f"the values of a batch must have one length, got {sorted(lengths)}")
    if not lengths:
        return {name: float(array) for name, array in arrays.items()}
    columns = np.stack(np.broadcast_arrays(*arrays.values()), axis=1)
    return [dict(zip(arrays, row, strict=True)) for row in columns.tolist()]


def _to_real_array(name: str, value: Any) -> np.ndarray:
    """Convert the `value` of the parameter `name` to a finite float array with 0 or 1 axes."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "iuf" and array.ndim <= 1 and np.isfinite(array).all():
            return array.astype(float)
    except ValueError:  # a ragged list
        pass
    raise InputError(
        f"the value of {name!r} must be a finite real number, or a list of those, got {value!r:.60}"
    )


def bind_stacks(stacks: Sequence[Stack], values: Mapping[str, float]) -> tuple[list[Stack], float]:
    """Return `stacks` with `values` substituted, and the global phase to add, in radians.

    A symbolic gate becomes a numeric gate, unless it has a parameter that `values` lacks. A
    rotation about I is removed and added to the phase.
    """
    result = []
    phase = 0.0
    removed_nodes = []
    gates_by_word = defaultdict(list)
    for stack in stacks:
        if stack.kind is Controlled and any(_iterate_names(stack.traits)):
            body, body_phase = bind_stacks(stack_factors(stack.traits["local_body"]), values)
            traits = {
                **stack.traits,
                "local_body": Body([*list_factors(body), make_phase(body_phase)]),
            }
            result.append(replace(stack, traits=MappingProxyType(traits)))
            continue
        slopes = stack.traits.get("slopes", ())
        if not (terms := [slope * values[name] for name, slope in slopes if name in values]):
            result.append(stack)
            continue
        if not math.isfinite(offset := sum(terms)):
            raise InputError(f"the value of {slopes[0][0]!r} makes an angle infinite")
        angles = stack.values + offset
        if len(terms) == len(slopes) and is_symbolic_gate(stack):
            gates_by_word[stack.traits["word"]].append((stack.nodes, stack.qubits, angles))
        else:
            traits = {**stack.traits, "slopes": tuple(s for s in slopes if s[0] not in values)}
            result.append(replace(stack, values=angles, traits=MappingProxyType(traits)))
    for word, parts in gates_by_word.items():
        nodes, qubits, angles = map(np.concatenate, zip(*parts, strict=True))
        if word == "I":
            phase -= float(angles.sum()) / 2
            removed_nodes = sorted(nodes.tolist())
        elif word == "ZZ":
            result.append(Stack.gates("rzz", qubits, angles).at(nodes))
        else:
            gates = Stack.from_spinors(qubits, spinors.from_rotation(word.lower(), angles))
            result.append(gates.at(nodes))
    if removed_nodes:
        result = [s.at(s.nodes - np.searchsorted(removed_nodes, s.nodes)) for s in result]
    return result, phase

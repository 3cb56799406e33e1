"""What the terminal measurements of a tape observe, for `measurements_only` and `observables`."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pennylane as qml

from khk_compile import InputError, PauliSum
from khk_pennylane.decomposition import is_traced, is_variable, to_numpy


class _Observables(tuple[tuple[tuple[Any, complex], ...], ...]):
    """The (Pauli word, coefficient) pairs of each observable, in a form that can be hashed."""


_EIGENVALUE_MEASUREMENTS = (
    qml.measurements.CountsMP,
    qml.measurements.ExpectationMP,
    qml.measurements.SampleMP,
    qml.measurements.VarianceMP,
)
_BIT_MEASUREMENTS = (
    qml.measurements.CountsMP,
    qml.measurements.ProbabilityMP,
    qml.measurements.SampleMP,
)
_PARITIES_ATTRIBUTE = "_khk_parities"  # of a measurement of bits: the columns to sum for each


def list_final_bases(tape: Any, wires: Sequence[Hashable]) -> tuple[str, ...]:
    """Return the Paulis that the measurements of `tape` read on each of `wires`, or "I"."""
    paulis = defaultdict[Hashable, set[str]](set)
    for measurement in tape.measurements:
        for word in _list_words(measurement):
            for wire, letters in word.items():
                paulis[wire].update(letters)
    return tuple("".join(sorted(paulis[wire])) or "I" for wire in wires)


def list_parity_qubits(tape: Any, wires: Sequence[Hashable]) -> tuple[int, ...]:
    """Return the indices of the `wires` whose results every measurement of `tape` can combine."""
    usable_wires = set(wires)
    for measurement in tape.measurements:
        if _reads_bits(measurement):
            usable_wires.intersection_update(measurement.wires)
        elif not _has_constant_paulis(measurement):
            usable_wires.difference_update(measurement.wires)
    return tuple(index for index, wire in enumerate(wires) if wire in usable_wires)


def _reads_bits(measurement: Any) -> bool:
    is_plain = measurement.obs is None and measurement.mv is None and measurement.eigvals() is None
    return is_plain and type(measurement) in _BIT_MEASUREMENTS


def _has_constant_paulis(measurement: Any) -> bool:
    """Return whether `measurement` reads the eigenvalues of a Pauli sum that is not trained."""
    sentence = getattr(measurement.obs, "pauli_rep", None)
    is_pauli_sum = sentence is not None and isinstance(measurement, _EIGENVALUE_MEASUREMENTS)
    return is_pauli_sum and not any(map(is_variable, measurement.obs.data))


def apply_parities(
    tape: Any, wires: Sequence[Hashable], parities: Mapping[int, Sequence[int]]
) -> list[Any]:
    """Return the measurements of `tape` for a circuit with `parities`, which index `wires`."""
    if not parities:
        return list(tape.measurements)
    bases = dict(zip(wires, list_final_bases(tape, wires), strict=True))
    sources = {wires[qubit]: [wires[k] for k in parity] for qubit, parity in parities.items()}

    def substitute_word(word: Any) -> Any:
        counts = Counter(source for wire in word for source in sources.get(wire, [wire]))
        paulis = {wire: word.get(wire) or bases[wire].replace("I", "Z") for wire in counts}
        return qml.pauli.PauliWord({wire: paulis[wire] for wire in counts if counts[wire] % 2})

    measurements = [copy(measurement) for measurement in tape.measurements]
    for measurement in measurements:
        if sources.keys().isdisjoint(measurement.wires):
            continue
        if _reads_bits(measurement):
            order = list(measurement.wires)
            columns = [[*map(order.index, sources.get(wire, [wire]))] for wire in order]
            setattr(measurement, _PARITIES_ATTRIBUTE, columns)
        else:
            terms = measurement.obs.pauli_rep.items()
            sentence = {
                substitute_word(word): np.real_if_close(to_numpy(weight))[()]
                for word, weight in terms
            }
            measurement.obs = qml.pauli.PauliSentence(sentence).operation(measurement.wires)
    return measurements


def combine_parities(tape: Any, results: Sequence[Any]) -> Any:
    """Return the result of the compiled `tape`, from its batch of one, in the source's bits."""
    all_columns = [getattr(mp, _PARITIES_ATTRIBUTE, None) for mp in tape.measurements]
    if not any(all_columns):
        return results[0]

    def convert_results(values: Any) -> Any:
        is_single = len(all_columns) == 1
        rows = zip(tape.measurements, all_columns, [values] if is_single else values, strict=True)
        converted = tuple(
            value if columns is None else _convert_bits(measurement, columns, value)
            for measurement, columns, value in rows
        )
        return converted[0] if is_single else converted

    if tape.shots.has_partitioned_shots:
        return tuple(map(convert_results, results[0]))
    return convert_results(results[0])


def _convert_bits(measurement: Any, columns: list[list[int]], value: Any) -> Any:
    """Return the `value` of `measurement` with bit k replaced by the parity of `columns[k]`."""
    if isinstance(measurement, qml.measurements.SampleMP):
        bits = [sum(value[..., column] for column in parity) % 2 for parity in columns]
        return qml.math.cast_like(qml.math.stack(bits, axis=-1), value)
    if isinstance(measurement, qml.measurements.ProbabilityMP):
        shifts = np.arange(len(columns))[::-1]
        outcomes = np.arange(2 ** len(columns))
        images = sum(
            (np.bitwise_count(outcomes & (1 << shifts[parity]).sum()).astype(int) & 1) << shift
            for parity, shift in zip(columns, shifts, strict=True)
        )
        return value[..., np.argsort(images)]
    if not isinstance(value, Mapping):  # a batch of counts
        return [_convert_bits(measurement, columns, counts) for counts in value]
    keys = (
        "".join(str(sum(int(key[k]) for k in parity) % 2) for parity in columns) for key in value
    )
    return dict(sorted(zip(keys, value.values(), strict=True)))


def read_observables(observables: Any) -> _Observables:
    """Return `observables`, one operator or a list of them, by their Pauli representations."""
    if isinstance(observables, _Observables):
        return observables
    items = observables if isinstance(observables, list | tuple) else [observables]
    sentences = [getattr(item, "pauli_rep", None) for item in items]
    if not items or any(
        terms is None or any(map(is_traced, terms.values())) for terms in sentences
    ):
        raise InputError(
            f"observables must be operators with constant Pauli terms, got {observables!r:.60}"
        )
    return _Observables(
        tuple((word, complex(to_numpy(weight))) for word, weight in (terms or {}).items())
        for terms in sentences
    )


def to_pauli_sums(observables: _Observables, wires: Sequence[Hashable]) -> tuple[PauliSum, ...]:
    """Return `observables` on `wires`, without their letters on idle wires, which have no error."""
    words = (word for terms in observables for word, _ in terms)
    if all(set(word).isdisjoint(wires) for word in words):
        raise InputError(f"observables must act on one of the circuit's wires {wires!r:.60}")
    sums = []
    for terms in observables:
        weights = defaultdict[str, float](float)
        for word, weight in terms:
            weights["".join(word[wire] for wire in wires)] += abs(weight)
        sums.append(PauliSum(weights))
    return tuple(sums)


def _list_words(measurement: Any) -> list[Any]:
    """Return mappings from wires to Paulis, which together determine `measurement`."""
    reads_eigenvalues = isinstance(measurement, _EIGENVALUE_MEASUREMENTS)
    if measurement.obs is None:
        is_diagonal = reads_eigenvalues or isinstance(measurement, qml.measurements.ProbabilityMP)
        return [dict.fromkeys(measurement.wires, "Z" if is_diagonal else "XYZ")]
    if reads_eigenvalues and measurement.obs.pauli_rep is not None:
        return list(measurement.obs.pauli_rep)
    return [dict.fromkeys(measurement.wires, "XYZ")]

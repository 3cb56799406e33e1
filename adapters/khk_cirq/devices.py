"""Describe a Cirq device by its native gate, coupling and errors, and select its qubits."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property, lru_cache
from importlib.util import find_spec
from numbers import Real
from statistics import fmean, median
from typing import Any

import cirq
import networkx as nx

from khk_cirq.conversions import (
    convert_keys_to_indices,
    from_cirq_gate,
    is_qubit_tuple,
    to_cirq_gate,
)
from khk_cirq.google_data import (
    find_published_noise,
    is_google_device,
    load_device,
    load_noise,
    read_pair_errors,
    read_readout_errors,
)
from khk_cirq.noise import DeviceNoise, Pair, has_equal_unitary
from khk_cirq.validity import accepts_operation
from khk_compile import InputError, NativeGate, Options
from khk_compile.api import cache_within_list, parse_options

_PREFERRED_GATES = ("sqrt_iswap", "cz", "sqrt_iswap_inv", "cx", "syc", "iswap")
_BEAM_WIDTH = 400
_UNCALIBRATED_ERROR = 1.0
# The median error of a qubit that idles for one two-qubit and one one-qubit layer, divided by the
# median two-qubit gate error, in Google's published models of willow_pink and weber.
_IDLE_COST_WITH_CZ = 0.27
_DEFAULT_IDLE_COST = 0.15


class DeviceTarget:
    """A device, the native gate that is used on it, and the error of each coupled pair.

    Attributes:
        graph: The usable qubits and pairs. Each edge has an "error" attribute.
        gate: The nominal gate, in the form that `Options` takes. If each pair has its own gate,
            this is a representative one.
        input_gate: The `gate` argument. It is None if the gate was selected automatically.
        usable_qubits: The argument of `restrict_to`, or None for the entire device.
    """

    def __init__(
        self, device: Any, gate: Any, calibration: Any = None, noise: DeviceNoise | None = None
    ) -> None:
        if not isinstance(device, cirq.Device) or device.metadata is None:
            raise InputError(f"device must be a cirq.Device with metadata, got {device!r:.60}")
        self.device = device
        self.input_gate = gate
        self.calibration = calibration
        self.noise = noise
        self.usable_qubits: list[cirq.Qid] | None = None
        self._has_errors = calibration is not None or noise is not None
        self._has_gate_per_pair = isinstance(gate, Mapping)
        if self._has_gate_per_pair:
            self._gates = _validate_pair_gates(device, gate)
            self.gate = NativeGate.of(self._gates).key
        else:
            graph = device.metadata.nx_graph
            pairs = sorted({(min(edge), max(edge)) for edge in graph.edges()})
            directed_pairs = [edge for pair in pairs for edge in (pair, pair[::-1])]
            self.gate = _select_supported_gate(device, directed_pairs[:2], gate)
            is_symmetric = all(
                _accepts_gate(device, self.gate, edge) for edge in directed_pairs[:2]
            )
            self._has_gate_per_pair = graph.is_directed() or not is_symmetric
            if self._has_gate_per_pair:
                pairs = [edge for edge in directed_pairs if _accepts_gate(device, self.gate, edge)]
            self._gates = dict.fromkeys(pairs, self.gate)
        self._noise_errors = errors = {
            pair: noise.compute_pair_error(pair_gate, pair)
            for pair, pair_gate in self._gates.items()
            if noise is not None and noise.has_entry(to_cirq_gate(pair_gate).on(*pair))
        }
        if noise is not None:
            self._gates = {pair: self._gates[pair] for pair in errors}
            if not errors:
                raise InputError(f"noise has no entry for {self.gate} on any pair of this device")
        self.graph = nx.Graph()
        self.graph.add_nodes_from(sorted(device.metadata.qubit_set))
        self.graph.add_edges_from(sorted(map(sorted, self._gates)))
        if calibration is not None:
            errors = read_pair_errors(calibration, str(self.gate), self.graph)
        for a, b, data in self.graph.edges(data=True):
            data["error"] = errors.get((a, b), errors.get((b, a), _UNCALIBRATED_ERROR))

    @property
    def idle_cost(self) -> float:
        """The error of idling for one layer, in units of the two-qubit gate error.

        It comes from `noise`, or from the published model of a Google device. Otherwise it is 0.
        """
        if (noise := self.noise) is not None:
            idle_error = median(noise.compute_idle_error(self.gate, qubit) for qubit in self.graph)
            gate_error = median(self._noise_errors.values())
            return idle_error / gate_error if gate_error else 0.0
        if not is_google_device(self.device):
            return 0.0
        return _IDLE_COST_WITH_CZ if self.gate == "cz" else _DEFAULT_IDLE_COST

    def restrict_to(self, qubits: Iterable[cirq.Qid] | None) -> "DeviceTarget":
        """Return a copy whose `graph` has only the device's `qubits`, or `self` for None."""
        if qubits is None:
            return self
        if not isinstance(qubits, Iterable):
            raise InputError(f"qubits must be a collection of device qubits, got {qubits!r:.60}")
        target = copy(self)
        target.usable_qubits = list(qubits)
        self.require_qubits(target.usable_qubits)
        target.graph = self.graph.copy()
        target.graph.remove_nodes_from(set(self.graph).difference(target.usable_qubits))
        if not target.graph or (len(target.graph) > 1 and not target.graph.edges):
            raise InputError(
                f"qubits must include a coupled pair, got {target.usable_qubits!r:.60}"
            )
        return target

    def select_gate(self, gate: cirq.Gate) -> "DeviceTarget":
        """Return a target whose native gate equals `gate` up to a phase.

        Return `self` if no preferred gate does, or if that gate runs on fewer pairs.
        """
        for name in _list_available_gates():
            if name != self.gate and has_equal_unitary(gate, to_cirq_gate(name)):
                with suppress(InputError):  # the device, its calibration or its noise lacks it
                    candidate = DeviceTarget(self.device, name, self.calibration, self.noise)
                    candidate = candidate.restrict_to(self.usable_qubits)
                    return (
                        candidate if len(candidate.graph.edges) >= len(self.graph.edges) else self
                    )
        return self

    def get_placement_errors(
        self, wires: Sequence[cirq.Qid], is_measured: bool
    ) -> tuple[dict[tuple[int, int], float], dict[int, float]]:
        """Return `pair_errors` and `readout_errors` for `compile_dag`, by index into `wires`.

        The errors come from `calibration` if it is given, and otherwise from `noise`. Without
        either, a circuit that `is_measured` uses the published model of a virtual processor.
        """
        pairs = self._pair_errors if is_measured or self._has_errors else {}
        errors = self._readout_errors if is_measured else {}
        return convert_keys_to_indices(pairs, wires), {
            k: errors[q] for k, q in enumerate(wires) if q in errors
        }

    @cached_property
    def _pair_errors(self) -> dict[Pair, float]:
        """The placement error of each pair, from `calibration`, `noise` or the published model."""
        if self.calibration is not None:
            return dict(nx.get_edge_attributes(self.graph, "error"))
        noise = self.noise or find_published_noise(self.device)
        return {
            pair: noise.compute_placement_error(gate, pair, is_calibrated=noise is self.noise)
            for pair, gate in self._gates.items()
            if noise is not None and noise.has_entry(to_cirq_gate(gate).on(*pair))
        }

    @cached_property
    def _readout_errors(self) -> dict[cirq.Qid, float]:
        """The readout error of each qubit, from `calibration`, `noise` or the published model."""
        errors = read_readout_errors(self.calibration)
        if not errors and (noise := self.noise or find_published_noise(self.device)):
            errors = noise.compute_measurement_errors()
        return errors

    def build_options(
        self, qubits: list[cirq.Qid], options: Mapping[str, Any], error_margin: float | None = 1.0
    ) -> tuple[list[cirq.Qid], Options]:
        """Return all device qubits, `qubits` first, and `options` completed for that order.

        It sets `coupling`, `gate` (each pair's measured one, with `noise`), `gate_error` and
        `idle_cost`. A pair within `qubits` is excluded if its error exceeds `error_margin` times
        the highest error in their minimum spanning tree. If that is None, no pair is excluded.
        """
        wires = list(dict.fromkeys([*qubits, *self.graph]))
        indices = {qubit: index for index, qubit in enumerate(wires)}
        graph = nx.empty_graph(len(wires))
        graph.add_edges_from((indices[a], indices[b]) for a, b in self.graph.edges)
        if qubits and error_margin is not None:  # a valid circuit's qubits need not be connected
            if unreachable := set(range(len(qubits))) - nx.node_connected_component(graph, 0):
                raise InputError(
                    f"no path on the device connects {qubits[0]} and {wires[min(unreachable)]}"
                )
            patch = self.graph.subgraph(qubits)
            if self._has_errors and len(qubits) > 1 and nx.is_connected(patch):
                tree = nx.minimum_spanning_tree(patch, weight="error")
                max_error = error_margin * max(error for *_, error in tree.edges(data="error"))
                edges = patch.edges(data="error")
                graph.remove_edges_from(
                    (indices[a], indices[b]) for a, b, e in edges if e > max_error
                )
        gate: Any = (
            convert_keys_to_indices(self._gates, wires) if self._has_gate_per_pair else self.gate
        )
        if self.noise is not None:
            gates = self._gates.items()
            gate = convert_keys_to_indices(
                {p: self.noise.build_measured_gate(pair_gate, p) for p, pair_gate in gates}, wires
            )
        errors = options.get("gate_error")
        if isinstance(errors, str) and errors == "noise":
            if self.noise is None:
                raise InputError('gate_error="noise" requires noise properties, passed as noise=')
            errors = convert_keys_to_indices(self._noise_errors, wires)
        elif isinstance(errors, Mapping):
            errors = convert_keys_to_indices(errors, wires)
            # The user's mapping need not cover the pairs outside `qubits`.
            default_error = max(
                (error for error in errors.values() if isinstance(error, Real)), default=0
            )
            outer_pairs = [(a, b) for a, b in graph.edges if max(a, b) >= len(qubits)]
            errors = {p: default_error for p in outer_pairs if p[::-1] not in errors} | errors
        keywords = {"gate": gate, "coupling": graph, "gate_error": errors}
        return wires, parse_options({"idle_cost": self.idle_cost, **options, **keywords})

    def require_qubits(self, qubits: Iterable[cirq.Qid]) -> None:
        """Raise InputError, which lists the device's qubits, unless it has all of `qubits`."""
        for qubit in qubits:
            if qubit not in self.graph:
                device_qubits = ", ".join(map(str, self.graph))
                scope = "on the device" if self.usable_qubits is None else "in the argument qubits"
                raise InputError(f"qubit {qubit} is not {scope}, which has {device_qubits}")

    def find_best_patch(self, size: int) -> list[cirq.Qid]:
        """Return `size` connected qubits, sorted, by a beam search.

        If the errors are known, it minimises the error of the spanning tree. Otherwise it maximises
        the number of coupled pairs.
        """
        beam = {frozenset([qubit]): 0.0 for qubit in self.graph}
        for _ in range(size - 1):
            next_beam: dict[frozenset[cirq.Qid], float] = {}
            for patch, cost in beam.items():
                for qubit in sorted(nx.node_boundary(self.graph, patch)):
                    errors = [e["error"] for q, e in self.graph[qubit].items() if q in patch]
                    new_cost = cost + (min(errors) if self._has_errors else -len(errors))
                    next_beam[patch | {qubit}] = min(
                        new_cost, next_beam.get(patch | {qubit}, new_cost)
                    )
            beam = dict(sorted(next_beam.items(), key=lambda entry: entry[1])[:_BEAM_WIDTH])
        if not beam:
            raise InputError(
                f"the device has no {size} connected qubits among its {len(self.graph)}"
            )
        if self.noise is not None and size > 1:
            beam = {patch: self._compute_error_per_gate(patch, self.noise) for patch in beam}
        return sorted(min(beam, key=beam.__getitem__))

    def _compute_error_per_gate(self, patch: frozenset[cirq.Qid], noise: DeviceNoise) -> float:
        """Return the mean gate error on the spanning tree of `patch`, plus the idle error per gate.

        Gates that share a qubit run sequentially, so the tree's maximum degree sets the idle time.
        """
        tree = nx.minimum_spanning_tree(self.graph.subgraph(patch), weight="error")
        cycles_per_gate = max(degree for _, degree in tree.degree) / tree.size()
        idle_count = len(patch) * cycles_per_gate - 2
        idle_error = fmean(noise.compute_idle_error(self.gate, qubit) for qubit in patch)
        return float(tree.size("error") / tree.size() + idle_count * idle_error)


def get_target(
    device: Any, gate: Any, calibration: Any = None, noise: Any = None, gate_error: Any = None
) -> DeviceTarget:
    """Return the target for `device`, which may be a name, and `gate`.

    If `calibration` and `noise` are None, a `gate_error` by qubit pair serves as the calibration.
    """
    arguments = device, gate, calibration, noise, gate_error
    # The cache keeps `arguments` alive, so their ids are not reused.
    key = tuple(map(id, arguments))
    return cache_within_list(key, lambda: (_build_target(*arguments), arguments))[0]


def _build_target(
    device: Any, gate: Any, calibration: Any, noise: Any, gate_error: Any
) -> DeviceTarget:
    noise = load_noise(noise, device)
    device = load_device(device)
    if calibration is None and noise is None:
        if isinstance(gate_error, Mapping) and all(map(is_qubit_tuple, gate_error)):
            calibration = gate_error
        elif is_google_device(device) and isinstance(gate, str | None):  # both are immutable
            return _get_cached_target(device, gate)
    return DeviceTarget(device, gate, calibration, noise)


_get_cached_target = lru_cache(maxsize=8)(DeviceTarget)


def device_options(
    device: cirq.Device | str, gate: Any = None, *, size: int | None = None, noise: Any = None
) -> tuple[list[cirq.Qid], dict[str, Any]]:
    """Return the qubits of `device`, and the `khk_compile` options that describe it.

    Args:
        device: As for `synthesize`.
        gate: The native gate. By default, the device's.
        size: If given, only the best connected patch of this many qubits is described.
        noise: As for `synthesize`. With it, `gate` and `gate_error` are those of each pair.

    Returns:
        The list of qubits, and a dict of `gate`, `coupling`, `gate_error` and `idle_cost`, in which
        a qubit is its index into that list.

    Raises:
        InputError: The device is unknown, too small, or lacks the gate or the noise properties.

    >>> qubits, options = device_options("willow_pink", size=4)
    >>> len(qubits), options["gate"], len(options["coupling"].edges)
    (4, 'cz', 4)
    """
    target = get_target(device, gate, noise=noise)
    patch = [] if size is None else target.find_best_patch(size)
    qubits, options = target.build_options(patch, {} if noise is None else {"gate_error": "noise"})
    if size is not None:
        qubits = patch
        options = options.restrict_to(range(size))
    return qubits, {
        name: getattr(options, name) for name in ("gate", "coupling", "gate_error", "idle_cost")
    }


def get_placement_errors(
    device: cirq.Device | str, qubits: Sequence[cirq.Qid], gate: Any = None
) -> tuple[dict[tuple[int, int], float], dict[int, float]]:
    """Return the published errors by which `compile_dag` places a measured circuit.

    Args:
        device: As for `synthesize`.
        qubits: The device qubit of each node, as returned by `device_options`.
        gate: The native gate. By default, the device's.

    Returns:
        `pair_errors` and `readout_errors`, by index into `qubits`. Both are empty unless the device
        is one of Google's virtual processors.

    Raises:
        InputError: The device is unknown, or lacks the gate.

    >>> qubits, _ = device_options("willow_pink", size=4)
    >>> [len(errors) for errors in get_placement_errors("willow_pink", qubits)]
    [4, 4]
    """
    return get_target(device, gate).get_placement_errors(qubits, is_measured=True)


def _list_available_gates() -> list[str]:
    """Return the preferred gate names, without "syc" if cirq-google is not installed."""
    return [name for name in _PREFERRED_GATES if name != "syc" or find_spec("cirq_google")]


def _accepts_gate(device: cirq.Device, gate: Any, pair: Pair) -> bool:
    return accepts_operation(device, to_cirq_gate(gate).on(*pair))


def _select_supported_gate(device: cirq.Device, directed_pairs: list[Pair], gate: Any) -> Any:
    """Return `gate`, or the first preferred gate, if `device` runs it in either direction.

    `directed_pairs` has both directions of one coupled pair.
    """

    def is_supported(candidate: Any) -> bool:
        return not directed_pairs or any(
            _accepts_gate(device, candidate, pair) for pair in directed_pairs
        )

    gate = None if gate is None else NativeGate.of(from_cirq_gate(gate)).key
    if selected := next(filter(is_supported, [gate] if gate else _list_available_gates()), None):
        return selected
    supported = ", ".join(filter(is_supported, _list_available_gates()))
    supported = supported or f"none of {', '.join(_PREFERRED_GATES)}"
    raise InputError(f"the device lacks {gate or 'a supported two-qubit gate'}; it has {supported}")


def _validate_pair_gates(device: cirq.Device, gates: Mapping[Any, Any]) -> dict[Pair, Any]:
    """Return the native gate of each pair in `gates`. Raise InputError if `device` lacks it."""
    keys = {pair: NativeGate.of(from_cirq_gate(gate)).key for pair, gate in gates.items()}
    for pair, gate in keys.items():
        if not (is_qubit_tuple(pair) and len(set(pair)) == len(pair) == 2):
            raise InputError(f"the keys of gate must be pairs of device qubits, got {pair!r}")
        if not _accepts_gate(device, gate, pair):
            raise InputError(f"the device lacks {gate} on {pair[0]} and {pair[1]}")
    return keys


def check_device_arguments(
    device: Any, options: Mapping[str, Any], **device_arguments: Any
) -> None:
    """Raise InputError for `device_arguments` without a `device`, or a coupling with one."""
    for name, value in device_arguments.items():
        if device is None and value is not None:
            raise InputError(f"{name} requires a device, got device=None")
    if device is not None and options.get("coupling") is not None:
        raise InputError("pass device or coupling, not both: a device defines its own coupling")

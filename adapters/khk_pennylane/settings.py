"""Store the synthesis options on wire labels, in a form that can be hashed and pickled."""

import time
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import networkx as nx

from khk_compile import InputError, Options, Pipeline
from khk_compile.api import parse_options, split_error_limits
from khk_pennylane.gate_objects import to_gate_option

type WirePair = tuple[Hashable, Hashable]
type Settings = Mapping[str, Any]  # the keywords of `Options`, and optionally the two keys below

ERROR_LIMITS = frozenset({"atol", "min_fidelity"})  # of which the settings have at most one
_START_TIME_KEY = "_start_time"
_ERROR_SPLIT_KEY = "_error_split"  # the last two arguments of `split_error_limits`


class WireMapping(dict[WirePair, Any]):
    """A hashable mapping from pairs of wires. As a coupling it is directed, unlike a tuple."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


@dataclass(frozen=True)
class _Unhashed:
    """A wrapper for an executor or a start time: hashes ignore it and pickles drop it.

    Copies share the value.
    """

    value: Any = field(default=None, compare=False, repr=False)

    def __deepcopy__(self, memo: Any) -> "_Unhashed":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Unhashed, ()


def to_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """Validate `options` and return them in hashable form, without those that are None."""
    settings = {name: value for name, value in sorted(options.items()) if value is not None}
    if not isinstance(settings.get("executor", _Unhashed()), _Unhashed):
        settings["executor"] = _Unhashed(settings["executor"])
    if "coupling" in settings:
        coupling = settings["coupling"]
        settings["coupling"] = _to_coupling(_validate_pairs("coupling", coupling), coupling)
    if "gate" in settings and not isinstance(settings["gate"], Mapping):
        settings["gate"] = to_gate_option(settings["gate"])
    for name in ("gate", "gate_error"):
        if isinstance(mapping := settings.get(name), Mapping):
            if not mapping:
                raise InputError(
                    f"{name} must have at least one pair of wires, got an empty mapping"
                )
            values = map(to_gate_option, mapping.values()) if name == "gate" else mapping.values()
            settings[name] = WireMapping(zip(_validate_pairs(name, mapping), values, strict=True))
    to_options(to_wire_indices(settings, list_named_wires(settings)))
    return settings


def to_options(settings: Settings) -> Options:
    """Return the core `Options` for `settings`, whose pairs must be qubit indices."""
    keywords = dict(settings, executor=settings.get("executor", _Unhashed()).value)
    if not isinstance(pipeline := keywords.get("pipeline"), Pipeline | None):
        raise InputError(f"pipeline must be a Pipeline, got {type(pipeline).__name__}")
    if isinstance(coupling := keywords.get("coupling"), WireMapping):
        keywords["coupling"] = nx.DiGraph(list(coupling))
    start_time = keywords.pop(_START_TIME_KEY, _Unhashed()).value
    error_split = keywords.pop(_ERROR_SPLIT_KEY, (1, 0))
    return split_error_limits(replace(parse_options(keywords), started=start_time), *error_split)


def add_start_time(settings: Settings) -> dict[str, Any]:
    """Return `settings` with the current time, so that all matrices share one `time_limit`."""
    return {**settings, _START_TIME_KEY: _Unhashed(time.time())}


def split_error_budget(settings: Settings, part_count: int, num_wires: int) -> Settings:
    """Return `settings` for one of `part_count` parts that share `atol`, on `num_wires` wires."""
    part_count *= settings.get(_ERROR_SPLIT_KEY, (1, 0))[0]  # it may be a part already
    return {**settings, _ERROR_SPLIT_KEY: (part_count, num_wires)}


def _validate_pairs(option: str, value: Any) -> tuple[WirePair, ...]:
    """Return the wire pairs in `value`, the value of the option named `option`."""
    try:
        pairs = tuple((a, b) for a, b in (value.edges() if isinstance(value, nx.Graph) else value))
        hash(pairs)
    except (TypeError, ValueError):
        raise InputError(f"{option} must be given by pairs of wires, got {value!r}") from None
    return pairs


def _to_coupling(pairs: Iterable[WirePair], original: Any) -> Any:
    """Return `pairs` as a coupling setting, which is directed if `original` is."""
    is_directed = isinstance(original, nx.DiGraph | WireMapping)
    return WireMapping.fromkeys(pairs) if is_directed else tuple(pairs)


def _select_pair_settings(settings: Settings) -> dict[str, Any]:
    """Return the entries of `settings` that contain wire pairs."""
    return {k: v for k, v in settings.items() if k == "coupling" or isinstance(v, WireMapping)}


def list_named_wires(settings: Settings) -> list[Hashable]:
    """Return the distinct wires that occur in `settings`."""
    pairs = (pair for value in _select_pair_settings(settings).values() for pair in value)
    return list(dict.fromkeys(wire for pair in pairs for wire in pair))


def get_coupled_pairs(settings: Settings) -> tuple[WirePair, ...] | None:
    """Return the wire pairs on which a gate may act, or None if all pairs are coupled."""
    gate = settings.get("gate")
    pairs = settings.get("coupling", gate if isinstance(gate, WireMapping) else None)
    return None if pairs is None else tuple(pairs)


def relabel_wires(settings: Settings, wire_map: Mapping[Any, Hashable]) -> dict[str, Any]:
    """Return `settings` relabelled by `wire_map`, without the pairs that have an unmapped wire."""
    result = dict(settings)
    for option, value in _select_pair_settings(settings).items():
        pair_map = {
            (a, b): (wire_map[a], wire_map[b]) for a, b in value if a in wire_map and b in wire_map
        }
        if option == "coupling":
            result[option] = _to_coupling(pair_map.values(), value)
        elif pair_map:
            result[option] = WireMapping((pair_map[pair], value[pair]) for pair in pair_map)
        else:
            del result[option]
    return result


def restrict_to_device(
    settings: Settings, device_wires: Sequence[Hashable] | None
) -> dict[str, Any]:
    """Return `settings` without the pairs that have a wire outside `device_wires`."""
    if not device_wires or set(device_wires).isdisjoint(list_named_wires(settings)):
        return dict(settings)  # the wires are unknown, or are logical labels and not physical ones
    return relabel_wires(settings, {wire: wire for wire in device_wires})


def to_wire_indices(settings: Settings, wires: Sequence[Hashable]) -> dict[str, Any]:
    """Return `settings` restricted to `wires`, with each label replaced by its index."""
    indexed = relabel_wires(settings, {wire: index for index, wire in enumerate(wires)})
    return {name: value for name, value in indexed.items() if name != "coupling" or value}


def to_wire_labels(settings: Settings, wires: Sequence[Hashable]) -> dict[str, Any]:
    """Return `settings` on wire labels; its pairs may be labels or indices into `wires`."""
    named_labels = set(list_named_wires(settings))
    are_indices = not named_labels >= set(wires) and named_labels == set(range(len(wires)))
    return relabel_wires(settings, dict(enumerate(wires))) if are_indices else dict(settings)


def couple_to_hub(settings: Settings, wires: Sequence[Hashable], hub: Hashable) -> dict[str, Any]:
    """Return `settings` with a pair to `hub` from each of `wires` that it does not name.

    A new pair has the gate and the error of the first existing pair.
    """
    named_labels = {hub, *list_named_wires(settings)}
    result = dict(settings)
    new_pairs = tuple((wire, hub) for wire in wires if wire not in named_labels)
    for option, value in _select_pair_settings(settings).items():
        if option == "coupling":
            result[option] = _to_coupling((*value, *new_pairs), value)
        else:
            result[option] = WireMapping(
                value | dict.fromkeys(new_pairs, next(iter(value.values())))
            )
    return result


def find_connecting_wires(
    settings: Settings, wires: Sequence[Hashable], may_borrow: bool
) -> list[Hashable]:
    """Return `wires`, followed by their coupled component if they alone are not connected.

    Raises:
        InputError: The coupling does not connect `wires`. Other wires count only if `may_borrow` is
            set.
    """
    if (pairs := get_coupled_pairs(settings)) is None or len(wires) == 1:
        return list(wires)
    graph = nx.Graph(pairs)
    graph.add_nodes_from(wires)
    if nx.is_connected(graph.subgraph(wires)) or not may_borrow:
        graph = graph.subgraph(wires)
    component = nx.node_connected_component(graph, wires[0])
    if unreachable := [wire for wire in wires if wire not in component]:
        qualifier = "" if may_borrow else " among the operator's own wires"
        raise InputError(
            f"the coupling is not connected: no path{qualifier}"
            f" connects {wires[0]!r} and {unreachable[0]!r}"
        )
    return [*wires, *(wire for wire in graph if wire in component and wire not in wires)]

"""The options of one compilation, which every pass receives."""

import math
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, Self, TypedDict
from weakref import WeakSet

import networkx as nx

from khk_compile.core.efforts import EFFORT_TABLE, EFFORTS, Effort, get_accelerated_effort
from khk_compile.core.work_budget import is_past_deadline
from khk_compile.errors import InputError
from khk_compile.gates import (
    ByPair,
    GateChoice,
    GateKey,
    NativeGate,
    get_directed_gate,
    validate_gate,
)
from khk_compile.gates.choice import restrict_gate_to, restrict_to_directions
from khk_compile.linalg.accelerators import ACCELERATORS, MIN_ACCELERATED_SIZE, measure_max_fit_size
from khk_compile.tolerances import DEFAULT_ATOL, DEFAULT_INPUT_ATOL

METHODS = ("direct", "involution")
_MAX_BATCH_FITS = 64


class _Unset(float):
    """A default value that can be distinguished from the same number passed explicitly."""


UNSET_ATOL: float = _Unset(DEFAULT_ATOL)
_CHECKED_GRAPHS: WeakSet[nx.Graph] = WeakSet()  # so that `replace` need not build them again


class CompileKeywords(TypedDict, total=False):
    """The keyword arguments of `Options` other than `gate` and `coupling`, for `Unpack`.

    >>> keywords: CompileKeywords = {"effort": "fast", "seed": 1}
    """

    effort: str
    atol: float
    min_fidelity: float | None
    seed: int
    method: str
    accelerator: str
    executor: Executor | None
    progress: bool
    time_limit: float | None
    fixed_layout: bool
    gate_error: float | str | Mapping[Any, float] | None
    idle_cost: float
    input_atol: float
    pipeline: Any


class CouplingKeywords(CompileKeywords, total=False):
    """The keyword arguments of `Options` other than `gate`, for `Unpack`.

    >>> keywords: CouplingKeywords = {"effort": "fast", "coupling": [(0, 1)]}
    """

    coupling: Any


class OptionKeywords(CouplingKeywords, total=False):
    """All keyword arguments of `Options`, for `Unpack`.

    >>> keywords: OptionKeywords = {"gate": "cz", "coupling": [(0, 1)]}
    """

    gate: Any


@dataclass(frozen=True, kw_only=True)
class Options:
    """Validated options, with the meanings that `synthesize` documents.

    `coupling` may be given as pairs, and is stored as a frozen undirected graph. `gate` is stored
    as its name if it is built in, else as a `NativeGate`, or as a mapping from ordered pairs to
    these. The directions of a directed `coupling` become such a mapping.

    `min_fidelity` sets `atol` to the root-mean-square distance that it allows. Such distances add
    as spectral ones do, and are never larger, so a pass may charge either to the error budget.

    >>> list(Options(gate="cz", coupling=[(0, 1), (1, 2)]).coupling.edges)
    [(0, 1), (1, 2)]
    """

    gate: GateChoice = "cx"
    coupling: nx.Graph | None = None
    effort: str = "balanced"
    atol: float = UNSET_ATOL
    min_fidelity: float | None = None
    seed: int = 0
    method: str = "direct"
    accelerator: str = "cpu"
    executor: Executor | None = None
    progress: bool = False
    time_limit: float | None = None
    fixed_layout: bool = False
    gate_error: float | Mapping[tuple[int, int], float] | None = None
    idle_cost: float = 0.0
    input_atol: float = DEFAULT_INPUT_ATOL
    pipeline: Any = None
    started: float | None = field(default=None, compare=False, repr=False)
    part_count: int = field(default=1, repr=False)  # set by `split_error_limits`
    applied_fidelity: float | None = field(default=None, repr=False)  # the one that set `atol`
    # The constraints of the largest fit that the accelerator's free memory holds, measured once.
    max_fit_size: int = field(default=0, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "gate", validate_gate(self.gate))
        check_choice("effort", self.effort, EFFORTS)
        check_choice("method", self.method, METHODS)
        check_choice("accelerator", self.accelerator, ACCELERATORS)
        if self.accelerator != "cpu" and not self.max_fit_size:
            object.__setattr__(self, "max_fit_size", measure_max_fit_size(self.accelerator))
        check_positive("atol", self.atol)
        if self.min_fidelity != self.applied_fidelity:
            self._apply_min_fidelity()
        check_positive("input_atol", self.input_atol)
        check_count("seed", self.seed)
        if self.time_limit is not None and self.time_limit != 0:
            check_positive("time_limit", self.time_limit)
        if self.idle_cost != 0:
            check_positive("idle_cost", self.idle_cost)
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise InputError(
                "executor must be a concurrent.futures.Executor (from Dask, client.get_executor()),"
                f" got {type(self.executor).__name__}"
            )
        if self.gate_error is not None:
            object.__setattr__(self, "gate_error", _parse_gate_error(self.gate_error))
        if self.coupling is None and isinstance(self.gate, ByPair):
            object.__setattr__(self, "coupling", list(self.gate))
        if self.coupling is not None:
            graph = _build_coupling_graph(self.coupling)
            if (edges := _get_directed_edges(self.coupling)) is not None:
                object.__setattr__(self, "gate", restrict_to_directions(self.gate, edges))
            object.__setattr__(self, "coupling", graph)
            for name, setting in (("gate", self.gate), ("gate_error", self.gate_error)):
                if isinstance(setting, ByPair):
                    for a, b in graph.edges:
                        setting.find_pair(a, b, name)

    def _apply_min_fidelity(self) -> None:
        """Validate a new `min_fidelity`, and set `atol` to the distance that it allows."""
        if (fidelity := self.min_fidelity) is not None:
            if (
                isinstance(fidelity, bool)
                or not isinstance(fidelity, Real)
                or not 0 < fidelity <= 1
            ):
                raise InputError(f"min_fidelity must be a number in (0, 1], got {fidelity!r:.60}")
            if self.has_atol and self.applied_fidelity is None:
                raise InputError("pass either atol or min_fidelity, not both")
            object.__setattr__(self, "atol", max(fidelity_to_distance(fidelity), DEFAULT_ATOL))
        object.__setattr__(self, "applied_fidelity", fidelity)

    @property
    def native_gate(self) -> NativeGate:
        """The gate as a `NativeGate`. If gates differ by pair, a typical one for cost estimates."""
        return NativeGate.of(self.gate)

    def get_gate(self, a: int, b: int) -> NativeGate:
        """Return the native gate of the qubits `a` and `b`, in either direction."""
        return get_directed_gate(self.gate, a, b)[0]

    def is_gate_allowed(self, gate: GateKey, a: int, b: int) -> bool:
        """Return whether a finished circuit may contain `gate` on the ordered pair (`a`, `b`)."""
        if self.coupling is not None and not self.coupling.has_edge(a, b):
            return False
        return get_directed_gate(self.gate, a, b) == (NativeGate.of(gate), False)

    def get_gate_error(self, a: int, b: int) -> float:
        """Return the failure probability of a gate on `a` and `b`, or 0 without `gate_error`."""
        if isinstance(errors := self.gate_error, ByPair):
            return float(errors[errors.find_pair(a, b, "gate_error")])
        return errors if isinstance(errors, float) else 0.0

    @property
    def has_atol(self) -> bool:
        """Whether `atol` was given. Only then does it bound what `gate_error` may trade."""
        return not isinstance(self.atol, _Unset)

    @property
    def is_unbounded(self) -> bool:
        """Whether `gate_error` may trade accuracy without an `atol` to limit it."""
        return self.gate_error is not None and not self.has_atol

    @property
    def deadline(self) -> float:
        """The `time.time()` at which `time_limit` expires, counted from the start of each call."""
        if self.time_limit is None:
            return math.inf
        return (time.time() if self.started is None else self.started) + self.time_limit

    @property
    def is_expired(self) -> bool:
        """Whether `time_limit` has expired."""
        return is_past_deadline(self.deadline)

    @property
    def limits(self) -> Effort:
        """The work limits of `effort`, which an accelerator raises for the fits."""
        if self.accelerator == "cpu":
            return EFFORT_TABLE[self.effort]
        return get_accelerated_effort(self.effort, self.max_fit_size)

    def count_batch_fits(self, size: int) -> int:
        """Return how many fits of `size` constraints the accelerator takes at once.

        The result is 0 if such fits run on the processor.
        """
        if self.accelerator == "cpu" or size < MIN_ACCELERATED_SIZE:
            return 0
        return max(1, min(_MAX_BATCH_FITS, (self.max_fit_size // size) ** 2))

    def restrict_to(self, qubits: Sequence[int]) -> Self:
        """Return the options for the subset `qubits`, renumbered by their indices in that list."""
        errors = self.gate_error
        if isinstance(errors, ByPair):
            errors = errors.restrict_to(qubits)
        elif self.coupling is None:
            return self
        qubit_map = {qubit: index for index, qubit in enumerate(qubits)}
        graph = self.coupling
        if graph is not None:
            graph = nx.relabel_nodes(graph.subgraph(qubits), qubit_map)
        return replace(
            self, coupling=graph, gate=restrict_gate_to(self.gate, qubits), gate_error=errors
        )

    def with_full_coupling(self) -> Self:
        """Return a copy with all pairs coupled, by the typical gate at the mean gate error."""
        errors = self.gate_error
        if isinstance(errors, ByPair):
            errors = sum(errors.values()) / max(len(errors), 1)
        return replace(self, coupling=None, gate=self.native_gate, gate_error=errors)


def parse_options(keywords: Mapping[str, Any]) -> Options:
    """Validate the keyword options of a function that wraps `synthesize`.

    Args:
        keywords: Options by the names that `synthesize` gives them.

    Returns:
        The `Options`.

    Raises:
        InputError: An option is unknown or invalid.

    >>> parse_options({"gate": "cz", "input_atol": 0.01}).input_atol
    0.01
    """
    valid_names = [entry.name for entry in fields(Options) if entry.repr]
    if unknown_names := [name for name in keywords if name not in valid_names]:
        raise InputError(
            f"unknown option {unknown_names[0]!r}; the options are {', '.join(valid_names)}"
        )
    return Options(**keywords)


def fidelity_to_distance(fidelity: float) -> float:
    """Return the root-mean-square distance, at the best phase, that has this `fidelity`.

    >>> round(fidelity_to_distance(0.99), 4)
    0.1001
    """
    return math.sqrt(2 * (1 - fidelity) / (1 + math.sqrt(fidelity)))


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Raise InputError unless `value`, the argument `name`, is in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_positive(name: str, value: Any) -> None:
    """Raise InputError unless `value`, the argument `name`, is a finite positive number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, got {value!r}")


def check_count(name: str, value: Any) -> None:
    """Raise InputError unless `value`, the argument `name`, is a non-negative integer."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise InputError(f"{name} must be a non-negative integer, got {value!r}")


def _parse_gate_error(gate_error: Any) -> float | ByPair[float]:
    """Validate `gate_error`, and return it as one probability or as a probability by pair."""
    if isinstance(gate_error, ByPair):
        return gate_error
    if isinstance(gate_error, Mapping):
        return ByPair.from_mapping("gate_error", gate_error, _parse_probability)
    if isinstance(gate_error, str) and gate_error == "noise":
        raise InputError('gate_error="noise" needs khk_cirq, with device= and noise=')
    return _parse_probability(gate_error)


def _parse_probability(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise InputError(f"gate_error must be a probability in [0, 1), got {value!r:.80}")
    return float(value)


def _get_directed_edges(coupling: Any) -> set[tuple[int, int]] | None:
    """Return the edges of a directed networkx graph or a Qiskit `CouplingMap`, and else None."""
    if isinstance(coupling, nx.DiGraph):
        return {(int(a), int(b)) for a, b in coupling.edges()}
    if hasattr(coupling, "get_edges"):
        return {(int(a), int(b)) for a, b in coupling.get_edges()}
    return None


def _build_coupling_graph(coupling: Any) -> nx.Graph:
    """Return `coupling` as a frozen graph, sorted so that input order cannot affect the circuit."""
    is_graph = isinstance(coupling, nx.Graph)
    if is_graph and coupling in _CHECKED_GRAPHS:
        return coupling
    try:
        pairs = [(a, b) for a, b in (coupling.edges() if is_graph else coupling)]
    except (TypeError, ValueError):
        raise InputError(
            f"coupling must be pairs of qubit indices or a networkx graph, got {coupling!r}"
        ) from None
    qubits = list(coupling) if is_graph else [qubit for pair in pairs for qubit in pair]
    for qubit in qubits:
        check_count("a qubit index in coupling", qubit)
    for a, b in pairs:
        if a == b:
            raise InputError(f"coupling must not join a qubit to itself, got ({a}, {b})")
    graph = nx.Graph()
    graph.add_nodes_from(sorted(map(int, qubits)))
    graph.add_edges_from(sorted(sorted(map(int, pair)) for pair in pairs))
    _CHECKED_GRAPHS.add(graph)
    return nx.freeze(graph)


DEFAULT_OPTIONS = Options()

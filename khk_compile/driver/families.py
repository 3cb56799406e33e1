"""Compile a list of DAGs, with one compilation for all that have the same structure."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from khk_compile.core.options import Options
from khk_compile.driver.pipeline import DEFAULT_PIPELINE
from khk_compile.driver.shared_circuits import (
    MAX_SHARED_ANGLE,
    MAX_SHARING_OVERHEAD,
    derive_circuit,
)
from khk_compile.driver.whole_circuits import CompiledCircuit, compile_dag
from khk_compile.errors import AccuracyError, InputError
from khk_compile.ir import FactorDAG, Opaque
from khk_compile.ir.gate_table import ONE_QUBIT
from khk_compile.ir.rewrite import TrustedRewrite
from khk_compile.synthesis.shared_angles import SharedAngles, may_vary, share_angles
from khk_compile.tolerances import DISCRETE_ANGLE
from khk_compile.utils.tasks import run_tasks, show_progress_bar

type Outcome = CompiledCircuit | InputError | AccuracyError


class Request(NamedTuple):
    """The arguments of one call of `compile_dag`."""

    dag: FactorDAG
    options: Options
    keywords: dict[str, Any]


class _Member(NamedTuple):
    """A request, and its DAG split into a body and the suffix that selects a measurement basis."""

    position: int
    request: Request
    body: FactorDAG
    suffix: FactorDAG


def compile_requests(requests: list[Request]) -> list[Outcome]:
    """Return the outcome of each of `requests`."""
    members = [_Member(k, request, *_split_suffix(request)) for k, request in enumerate(requests)]
    # The members of a variant have the same body. The variants of a family differ in their angles.
    families = [
        _group_by(family, lambda member: _get_values_key(member.body))
        for family in _group_by(members, _get_structure_key)
    ]
    templates = {k: shared for k, f in enumerate(families) if (shared := _find_shared_angles(f))}
    tasks: dict[Hashable, Request] = {}
    for k, shared in templates.items():
        family_members = [member for variant in families[k] for member in variant]
        tasks[k] = _build_shared_request(shared.dag, family_members)
        generic_index = int(np.abs(np.sin(2 * shared.angles)).sum(axis=1).argmax())
        tasks[k, "reference"] = tasks[k]._replace(dag=families[k][generic_index][0].body)
    results = _run_requests(tasks)
    outcomes: dict[int, Outcome] = {}
    variants = []
    for k, family in enumerate(families):
        if k not in templates or not _is_short_enough(results[k], results[k, "reference"]):
            variants += family
            continue
        shared = templates[k]
        for variant, angles, phase in zip(family, shared.angles, shared.phases, strict=True):
            values = dict(zip(shared.names, angles.tolist(), strict=True))
            for member in variant:
                suffix = member.suffix.with_phase(member.suffix.phase + phase)
                outcomes[member.position] = derive_circuit(results[k], values, suffix)
    # Identical circuits are compiled with their suffix, as in a single call.
    is_uniform = [all(m.suffix == variant[0].suffix for m in variant) for variant in variants]
    tasks = {
        k: variant[0].request if is_uniform[k] else _build_shared_request(variant[0].body, variant)
        for k, variant in enumerate(variants)
    }
    for k, result in _run_requests(tasks).items():
        is_final = is_uniform[k] or isinstance(result, Exception)
        for member in variants[k]:
            outcomes[member.position] = (
                result if is_final else derive_circuit(result, {}, member.suffix)
            )
    return [outcomes[position] for position in range(len(requests))]


def _group_by(
    members: Iterable[_Member], key: Callable[[_Member], Hashable]
) -> list[list[_Member]]:
    groups = defaultdict(list)
    for member in members:
        groups[key(member)].append(member)
    return list(groups.values())


def _split_suffix(request: Request) -> tuple[FactorDAG, FactorDAG]:
    """Split the DAG into a body, and its final one-qubit gates, measurements and phase."""
    dag, _, keywords = request
    table = dag.table
    is_suffix = np.zeros(len(dag), dtype=bool)
    is_observed_later = keywords.get("final_bases") or keywords.get("observables")
    if not is_observed_later and not _has_custom_passes(request):
        is_suffix = table.kinds == ONE_QUBIT
        for stack in dag.stacks_of(Opaque):
            is_suffix[stack.nodes] = stack.traits["basis"] and not stack.traits["needs_coupling"]
    wires = table.wires.tolist()
    offsets = table.offsets.tolist()
    closed_wires: set[int] = set()
    for row in reversed(range(len(dag))):
        row_wires = wires[offsets[row] : offsets[row + 1]]
        if not (is_suffix[row] and closed_wires.isdisjoint(row_wires)):
            is_suffix[row] = False
            closed_wires.update(row_wires)
    body = TrustedRewrite(dag)
    body.remove(np.flatnonzero(is_suffix))
    suffix = TrustedRewrite(dag)
    suffix.remove(np.flatnonzero(~is_suffix))
    return body.finish().with_phase(0.0), suffix.finish()


def _has_custom_passes(request: Request) -> bool:
    """Return whether the pipeline is not the default, so that its passes must see every gate."""
    return bool(request.keywords["pipeline"] != DEFAULT_PIPELINE)


def _list_final_bases(member: _Member) -> list[str]:
    """Return the Paulis that the suffix observes on each qubit of the body, or "I" for none."""
    dag = member.request.dag
    has_measurements = any(stack.traits["basis"] == "Z" for stack in dag.stacks_of(Opaque))
    bases = ["I" if has_measurements else "Z"] * dag.num_qubits
    for stack in member.suffix.stacks_of(Opaque):
        for qubit in stack.qubits.flat if stack.traits["basis"] == "Z" else ():
            bases[qubit] = "Z"
    table = member.suffix.table
    rows = np.flatnonzero(table.kinds == ONE_QUBIT)
    entries = table.offsets[rows]
    for qubit in table.wires[entries[~table.is_diagonal[entries]]]:
        bases[qubit] = bases[qubit] if bases[qubit] == "I" else "XYZ"
    return bases


def _needs_final_bases(member: _Member) -> bool:
    """Return whether the body needs `final_bases` in place of the measurements in the suffix."""
    keywords = member.request.keywords
    is_given = keywords.get("final_bases") or keywords.get("observables")
    return bool(keywords.get("measurements_only") and not is_given)


def _get_structure_key(member: _Member) -> Hashable:
    """Return a key that is equal for the members that can share one compilation."""
    _, options, keywords = member.request
    stacks = tuple(
        (s.kind, s.key, s.nodes.tobytes(), s.qubits.tobytes(), may_vary(s) or s.values.tobytes())
        for s in member.body.stacks
    )
    settings = [getattr(options, entry.name) for entry in fields(Options) if entry.compare]
    observed = [b != "I" for b in _list_final_bases(member)] if _needs_final_bases(member) else None
    arguments = [settings, options.has_atol, keywords | {"measurement_counts": None}, observed]
    return member.body.num_qubits, stacks, _to_hashable(arguments)


def _get_values_key(dag: FactorDAG) -> Hashable:
    return tuple((stack.values + 0).tobytes() for stack in dag.stacks)  # adding 0 turns -0 into 0


def _to_hashable(value: Any) -> Hashable:
    """Return `value` with its graphs, mappings and lists as tuples, or else its identity."""
    if isinstance(value, nx.Graph):
        return tuple(value), tuple(value.edges)
    if isinstance(value, Mapping) and not isinstance(value, Hashable):
        return tuple(value), _to_hashable(list(value.values()))
    if isinstance(value, list | tuple | np.ndarray):
        return tuple([item if type(item) is float else _to_hashable(item) for item in value])
    return value if isinstance(value, Hashable) else id(value)


def _find_shared_angles(family: list[list[_Member]]) -> SharedAngles | None:
    """Return the bodies of the variants in `family` as one DAG, or None to compile each of them."""
    request = family[0][0].request
    if len(family) == 1 or _has_custom_passes(request):
        return None
    shared = share_angles([variant[0].body for variant in family])
    if shared is None or np.abs(shared.angles).max(initial=0) > MAX_SHARED_ANGLE:
        return None
    # Clifford circuits simplify much further with numbers, and may have to stay Clifford.
    is_generic = (np.abs(np.sin(2 * shared.angles)) > DISCRETE_ANGLE).any()
    return shared if is_generic else None


def _build_shared_request(body: FactorDAG, members: list[_Member]) -> Request:
    """Return the request for `body` that suits the measurements of all `members`."""
    _, options, keywords = members[0].request
    counts = Counter[int]()
    for member in members:
        counts |= Counter(member.request.keywords.get("measurement_counts"))
    keywords = keywords | {"measurement_counts": counts}
    if _needs_final_bases(members[0]):
        columns = zip(*map(_list_final_bases, members), strict=True)
        keywords["final_bases"] = [max(bases, key=len) for bases in columns]
    return Request(body, options, keywords)


def _is_short_enough(shared: Outcome, reference: Outcome) -> bool:
    """Return whether `shared` is within `MAX_SHARING_OVERHEAD` of the numeric `reference`."""
    if isinstance(shared, Exception) or isinstance(reference, Exception):
        return False
    return shared.dag.two_qubit_count <= MAX_SHARING_OVERHEAD * reference.dag.two_qubit_count


def _run_requests(requests: dict[Hashable, Request]) -> dict[Any, Any]:
    """Return the outcome of each of `requests`, on the executor if there are several.

    Custom passes run in this process, since they may have side effects.
    """
    if not requests:
        return {}
    options = next(iter(requests.values())).options
    is_parallel = options.executor is not None and len(requests) > 1
    remote = {k: r for k, r in requests.items() if is_parallel and not _has_custom_passes(r)}
    local = {k: request for k, request in requests.items() if k not in remote}
    remote_tasks = [r._replace(options=replace(r.options, executor=None)) for r in remote.values()]
    with show_progress_bar("Compiling", len(requests), options.progress) as advance:
        run = partial(run_tasks, _run_request, advance=advance)
        outcomes = run(remote_tasks, options.executor, deadline=options.deadline)
        outcomes += run(list(local.values()), None)
    return dict(zip([*remote, *local], outcomes, strict=True))


def _run_request(request: Request) -> Outcome:
    """Return the result of `compile_dag`, or its error, which only the request's members raise."""
    try:
        return compile_dag(
            request.dag, replace(request.options, progress=False), **request.keywords
        )
    except (InputError, AccuracyError) as error:
        return error

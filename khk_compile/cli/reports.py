"""Print the results of the commands, as tables or as one JSON object per line."""

import json
from typing import Any

from rich.console import Console
from rich.table import Table

from khk_compile.cli.results import CALIBRATION_NOTICE
from khk_compile.cli.settings import Settings
from khk_compile.ir import Block, CartanFactor, Factor, FactorDAG
from khk_compile.tolerances import MIN_PRINTED_COEFFICIENT
from khk_compile.utils.text import escape_unprintable

_MAX_PRINTED_FACTORS = 200
_MAX_PRINTED_TERMS = 8
_FORMAT_DESCRIPTIONS = {
    "qasm3": "OpenQASM 3, for Qiskit; Cirq and PennyLane need a .qasm2",
    "qasm2": "OpenQASM 2, for Qiskit, Cirq and PennyLane",
}


def _build_console(settings: Settings) -> Console:
    """Return a console on standard output, or on standard error if the circuit goes there."""
    console = Console(stderr=settings.output == "-", markup=False, emoji=False, highlight=False)
    if hasattr(console.file, "reconfigure"):  # the terminal's encoding may not cover a file name
        console.file.reconfigure(errors="backslashreplace")
    return console


def show_summary(summary: dict[str, Any], settings: Settings) -> None:
    """Print the `summary` of one compiled file, as tables or as JSON."""
    console = _build_console(settings)
    if settings.as_json:
        print(json.dumps(summary), file=console.file, flush=True)
        return
    console.print(escape_unprintable(summary["file"]), style="bold", soft_wrap=True)
    if "passes" in summary:
        for line in _format_pass_lines(summary["passes"]):
            console.print(escape_unprintable(line), soft_wrap=True)
    table = Table(box=None, show_header=False)
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for label, value in _format_rows(summary).items():
        if value:
            table.add_row(label, escape_unprintable(value))
    console.print(table)
    if "initial_map" in summary and not _has_identity_layout(summary):
        table = Table("qubit", "starts on", "ends on", box=None)
        device_qubits = summary.get("device_qubits")
        for name, start in summary["initial_map"].items():
            indices = (start, summary["final_map"][name])
            cells = [
                f"q[{k}] = {device_qubits[k]}" if device_qubits else f"q[{k}]" for k in indices
            ]
            table.add_row(escape_unprintable(name), *cells)
        console.print(table)


def _format_rows(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the summary's value for each label. An empty value omits its row."""
    input_counts = summary.get("before", {})

    def format_field(name: str, template: str = "{}") -> str:
        return "" if summary.get(name) is None else template.format(summary[name])

    def format_count(name: str) -> str:
        count = summary.get(name, 0)
        return f"{input_counts.get(name, 0)} before, {count} after" if input_counts else str(count)

    is_resized = input_counts.get("qubits") != summary["qubits"]
    input_qubits = ", ".join(map(str, summary.get("input_qubits", ())))
    gate = format_field("gate", " ({})" if input_counts else " {}")
    gate += format_field("lower_bound", " (lower bound for a generic matrix: {})")
    error = format_field("error", "{:.1e}")
    is_spectral = "is_estimate" not in summary
    qualifier = ", estimated" * summary.get("is_estimate", False)
    if not error and is_spectral and (summary["approximation"] or not input_counts):
        error = format_field("approximation", "at most {:.1e}, and rounding")
    format_description = _FORMAT_DESCRIPTIONS.get(summary.get("format", ""))
    if unreadable := summary.get("unreadable_by"):
        limitations = (
            f"{framework} cannot read {feature}" for framework, feature in unreadable.items()
        )
        format_description = "; ".join([f"OpenQASM {summary['format'][-1]}", *limitations])
    is_unmapped = input_counts and _has_identity_layout(summary)
    return {
        "qubits": format_count("qubits") if is_resized else summary["qubits"],
        "input qubits": input_qubits and f"{input_qubits} (any others start in |0>)",
        "on device": "initial_map" not in summary and ", ".join(summary.get("device_qubits", ())),
        "two-qubit gates": format_count("two_qubit_count") + gate,
        "wider gates": "wider_count" in input_counts and format_count("wider_count"),
        "one-qubit gates": format_count("one_qubit_count"),
        "depth": f"{summary['depth']} ({summary['two_qubit_depth']} in two-qubit gates)",
        "error": error,
        "route": format_field("route"),
        "qubit map": is_unmapped and "identity: qubit k starts and ends on q[k]",
        "fidelity": format_field("fidelity", f"{{:.6f}} (with perfect gates{qualifier})"),
        "observable error": format_field("observable_error", f"{{:.1e}}{qualifier}"),
        "expected fidelity": format_field(
            "expected_fidelity", "{:.6f} (with gate errors and any idle errors)"
        ),
        "duration": format_field("duration_ns", "{:,.0f} ns"),
        "calibrated": "calibrated" in summary and CALIBRATION_NOTICE,
        "time": format_field("seconds", "{:.2f} s"),
        "written to": format_field("output"),
        "format": format_description,
    }


def _has_identity_layout(summary: dict[str, Any]) -> bool:
    """Return whether qubit k starts and ends on node k, with no device."""
    initial_nodes, final_nodes = (
        list(summary[name].values()) for name in ("initial_map", "final_map")
    )
    return "device_qubits" not in summary and initial_nodes == final_nodes == list(
        range(len(initial_nodes))
    )


def _format_pass_lines(entries: list[dict[str, Any]]) -> list[str]:
    """Format the `entries` of --explain as the lines of a table."""
    name_width = max((len(entry.get("pass", "")) for entry in entries), default=0)
    depth_title = "  depth" * any("depth_saved" in entry for entry in entries)
    lines = [f" {'pass':{name_width}}  saved{depth_title}  factors after it"] if name_width else []
    for entry in entries:
        if "note" in entry:
            lines.append(f" = {entry['note']}")
            continue
        factors = ", ".join(f"{count} {name}" for name, count in entry["factors"].items())
        depth = f"  {entry.get('depth_saved', ''):5}" if depth_title else ""
        lines.append(
            f" {entry['pass']:{name_width}}  {entry['saved']:5}{depth}  {factors or 'none'}"
        )
    return [*lines, ""]


def show_factors(name: str, dag: FactorDAG, error: float, settings: Settings) -> None:
    """Print the factors of `dag` in time order, with the file's `name` and the `error`."""
    console = _build_console(settings)
    if settings.as_json:
        factors = [_describe_factor(factor) for factor in dag.factors]
        summary = {"file": name, "qubits": dag.num_qubits, "phase": dag.phase, "error": error}
        print(json.dumps(summary | {"factors": factors}), file=console.file, flush=True)
        return
    table = Table("", "factor", "qubits", "coefficients on (i/2)·word", box=None)
    for node, factor in enumerate(dag.factors[:_MAX_PRINTED_FACTORS]):
        description = _describe_factor(factor)
        table.add_row(
            str(node),
            description["factor"],
            ",".join(map(str, factor.qubits)),
            _format_terms(description),
        )
    title = f"{escape_unprintable(name)}: {dag.num_qubits} qubits, {len(dag)} factors in time order"
    console.print(title, style="bold", soft_wrap=True)
    console.print(table)
    if len(dag) > _MAX_PRINTED_FACTORS:
        console.print(f"and {len(dag) - _MAX_PRINTED_FACTORS} more; use --levels, --json or -o")
    console.print(f"phase {dag.phase:.6f}, error {error:.1e}")


def _describe_factor(factor: Factor) -> dict[str, Any]:
    """Return the JSON fields of `factor`: its name, its qubits and any Cartan coefficients."""
    if isinstance(factor, CartanFactor):
        return {"factor": f"exp({factor.algebra})", "qubits": factor.qubits, "terms": factor.terms}
    is_k_tilde = isinstance(factor, Block) and len(factor.qubits) == 1
    return {"factor": "K-tilde" if is_k_tilde else "K", "qubits": factor.qubits}


def _format_terms(description: dict[str, Any]) -> str:
    """Format the first non-negligible Cartan coefficients in a factor's `description`."""
    terms = {
        w: c for w, c in description.get("terms", {}).items() if abs(c) > MIN_PRINTED_COEFFICIENT
    }
    formatted = [f"{value:+.4f} {word}" for word, value in list(terms.items())[:_MAX_PRINTED_TERMS]]
    overflow_note = [f"and {len(terms) - _MAX_PRINTED_TERMS} more"] * (
        len(terms) > _MAX_PRINTED_TERMS
    )
    return " ".join(formatted + overflow_note) or "0" * ("terms" in description)

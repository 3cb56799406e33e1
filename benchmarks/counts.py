"""Two-qubit gate counts on Haar-random input, and a plot of their ratio to the lower bound."""

from functools import partial

from matplotlib.figure import Figure

import khk_compile as khk
from benchmarks import peers
from benchmarks.common import DOCS_DIRECTORY, SEED, print_table, time_call
from tests.oracles import build_line_coupling, sample_haar_unitary

QUBIT_COUNTS = range(3, 8)
EFFORTS = ("fast", "balanced", "best")


def create_khk_entries(gate, max_qubits, on_line=False):
    """Return the entry (label, compile function, `max_qubits`) for each effort."""

    def compile_at_effort(effort, u):
        coupling = build_line_coupling(len(u).bit_length() - 1) if on_line else None
        return peers.synthesize_with_khk(u, gate, effort=effort, coupling=coupling)

    return [(f"`{effort}`", partial(compile_at_effort, effort), max_qubits) for effort in EFFORTS]


def print_count_table(title, note, gate, entries):
    """Print a table of gate counts, and return the counts by label.

    Each of `entries` is a tuple (label, compile function, maximum number of qubits).
    """
    qubit_counts = [n for n in QUBIT_COUNTS if n <= max(max_qubits for *_, max_qubits in entries)]
    rows = [["lower bound", *(khk.lower_bound(n, gate) for n in qubit_counts), ""]]
    counts = {}
    for name, function, max_qubits in entries:
        runs = [
            time_call(function, sample_haar_unitary(n, SEED + n))
            for n in qubit_counts
            if n <= max_qubits
        ]
        counts[name] = [count for _, (count, _) in runs]
        cells = [peers.format_result(*result) for _, result in runs] + [""] * (
            len(qubit_counts) - len(runs)
        )
        rows.append([name, *cells, f"{max(seconds for seconds, _ in runs):.0f} s"])
    print_table(title, note, ["qubits", *qubit_counts, "longest run"], rows)
    return counts


def plot_count_ratios(panels):
    """Save the plot of counts over the lower bound; each of `panels` is (title, gate, counts)."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (title, gate, counts) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        for name, row in counts.items():
            ratios = [
                count / khk.lower_bound(n, gate) for n, count in enumerate(row, QUBIT_COUNTS[0])
            ]
            axes.plot(
                QUBIT_COUNTS[: len(row)],
                ratios,
                "o-" if "`" in name else "s--",
                label=name.strip("`"),
            )
        axes.set(title=title, xlabel="qubits", xticks=QUBIT_COUNTS)
        axes.legend(frameon=False, fontsize=8, ncols=2)
    figure.axes[0].set_ylabel("two-qubit gates / lower bound")
    figure.savefig(DOCS_DIRECTORY / "figures" / "counts.svg", metadata={"Date": None})
    print("![Two-qubit gates over the lower bound](figures/counts.svg)\n")


def main():
    note = """One Haar-random matrix of each size; the error is in brackets, and the time includes
        measuring it. Qiskit is `transpile` at level 3, Cirq `quantum_shannon_decomposition`,
        PennyLane `decompose`, pytket `Unitary3qBox` with `FullPeepholeOptimise`, and BQSKit
        `compile`."""
    peer_entries = [
        ("Qiskit", peers.synthesize_with_qiskit, 7),
        ("Cirq", peers.synthesize_with_cirq, 7),
        ("PennyLane", peers.synthesize_with_pennylane, 6),
        ("pytket", peers.synthesize_with_pytket, 3),
        ("BQSKit", peers.synthesize_with_bqskit, 3),
    ]
    cnot_counts = print_count_table(
        "CNOT gates on random input", note, "cx", create_khk_entries("cx", 7) + peer_entries
    )
    note = "The same matrices. Cirq's circuit goes through its `SqrtIswapTargetGateset`."
    entries = [
        *create_khk_entries("sqrt_iswap", 7),
        ("Cirq", peers.synthesize_with_cirq_sqrt_iswap, 6),
    ]
    sqrt_iswap_counts = print_count_table(
        "sqrt-iSWAP gates on random input", note, "sqrt_iswap", entries
    )
    plot_count_ratios(
        [("CNOT", "cx", cnot_counts), ("sqrt-iSWAP", "sqrt_iswap", sqrt_iswap_counts)]
    )
    note = """The same matrices. Cirq's circuit also goes through `RouteCQC`, and may leave its
        qubits permuted; ours end where they began."""
    entries = [
        *create_khk_entries("sqrt_iswap", 6, on_line=True),
        ("Cirq", peers.synthesize_with_cirq_on_line, 6),
    ]
    print_count_table("sqrt-iSWAP gates on a line of qubits", note, "sqrt_iswap", entries)


if __name__ == "__main__":
    main()

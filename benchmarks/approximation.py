"""Gate counts at a loose `atol` against Trotter steps and Qiskit's AQC, and noisy fidelities."""

from itertools import takewhile

import networkx as nx
import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from qiskit.quantum_info import Operator
from qiskit.synthesis.unitary import aqc

import khk_compile as khk
from benchmarks.common import DOCS_DIRECTORY, SEED, print_table, time_call, write_csv
from tests import hamiltonians
from tests.hamiltonians import HEISENBERG, ISING
from tests.oracles import (
    compute_cirq_matrix,
    compute_dag_error,
    compute_phase_free_distance,
    sample_haar_unitary,
)

LINE_6, LINE_8 = nx.path_graph(6), nx.path_graph(8)
GRID = nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 3))
EVOLUTION_CASES = [
    ("Heisenberg, line", LINE_6, HEISENBERG, 0.1, 1e-3),
    ("Heisenberg, line", LINE_6, HEISENBERG, 0.5, 1e-2),
    ("Heisenberg, line", LINE_6, HEISENBERG, 1, 2e-2),
    ("Heisenberg, line", LINE_8, HEISENBERG, 0.1, 2e-3),
    ("Heisenberg, line", LINE_8, HEISENBERG, 0.5, 1e-2),
    ("Ising, 2×3 grid", GRID, ISING, 0.5, 1e-2),
]
GATE_ERROR = 0.014
PLOTTED_CASE = nx.path_graph(4), *HEISENBERG, 0.5
PLOTTED_ATOLS = (0.3, 0.1, 3e-2, 1e-2, 3e-3, 1e-3)
AQC_CNOT_COUNTS = (12, 18, 24, 30, 36, 42)


def compute_evolution(graph, bond_terms, site_terms, time):
    """Return exp(-iHt) for H with `bond_terms` on each edge and `site_terms` on each node."""
    return hamiltonians.exponentiate_hamiltonian(
        hamiltonians.build_graph_hamiltonian(graph, bond_terms, site_terms), time
    )


def print_evolution_table():
    """Print our CNOT count and that of Trotter steps for each of `EVOLUTION_CASES`."""
    rows = []
    for name, graph, model, time, atol in EVOLUTION_CASES:
        u = compute_evolution(graph, *model, time)
        seconds, dag = time_call(khk.synthesize, u, coupling=graph, atol=atol, seed=SEED)
        trotter_cnot_count = hamiltonians.count_trotter_cnots(graph, *model, time, atol)
        cells = [
            dag.two_qubit_count,
            f"{compute_dag_error(dag, u):.1e}",
            seconds,
            trotter_cnot_count,
        ]
        rows.append([name, len(graph), time, atol, *cells])
    note = """U = exp(-iHt) at the default effort. Heisenberg has XX + YY + ZZ on each bond and
        0.3 X + 0.5 Z on each site; Ising has ZZ, and 0.9 X + 0.4 Z. We are given only U. The last
        column is the CNOTs of the fewest second-order Trotter steps of H within `atol`."""
    header = ["H", "qubits", "t", "`atol`", "CNOTs", "error", "seconds", "Trotter"]
    print_table("Evolutions at a loose atol", note, header, rows)


def print_fidelity_table():
    """Print the expected fidelities of approximate and exact circuits for random unitaries."""
    rows = []
    for n in (3, 4, 5):
        u = sample_haar_unitary(n, SEED)
        seconds, dag = time_call(khk.synthesize, u, "sqrt_iswap", gate_error=GATE_ERROR)
        fidelity = abs(np.vdot(compute_cirq_matrix(dag), u)) ** 2 / u.size
        gate_count = dag.two_qubit_count
        exact_gate_count = khk.synthesize(u, "sqrt_iswap").two_qubit_count
        expected_fidelity = fidelity * (1 - GATE_ERROR) ** gate_count
        exact_cells = exact_gate_count, (1 - GATE_ERROR) ** exact_gate_count
        rows.append([n, gate_count, fidelity, expected_fidelity, seconds, *exact_cells])
    note = f"A random matrix in sqrt-iSWAP with `gate_error={GATE_ERROR}`, at the default effort."
    header = ["qubits", "gates", "fidelity", "expected", "seconds", "exact: gates", "expected"]
    print_table("Expected fidelity", note, header, rows)


def compile_with_aqc(u, cnot_count):
    """Return `cnot_count` and the error of Qiskit's approximate compiler on `u` at that count.

    It uses the default optimiser and the brickwork ansatz for a line.
    """
    n = len(u).bit_length() - 1
    cnot_network = aqc.make_cnot_network(n, "spin", "line", cnot_count)
    circuit = aqc.CNOTUnitCircuit(n, cnot_network)
    objective = aqc.FastCNOTUnitObjective(n, cnot_network)
    aqc.AQC(seed=SEED).compile_unitary(u, circuit, objective)
    return cnot_count, compute_phase_free_distance(Operator(circuit).data, u)


def compute_curves():
    """Return the (CNOT count, error) points of each method on `PLOTTED_CASE`, by method name."""
    u, graph = compute_evolution(*PLOTTED_CASE), PLOTTED_CASE[0]
    dags = [khk.synthesize(u, coupling=graph, atol=atol, seed=SEED) for atol in PLOTTED_ATOLS]
    trotter_points = hamiltonians.iterate_trotter_results(*PLOTTED_CASE)
    return {
        "khk-compile": [(dag.two_qubit_count, compute_dag_error(dag, u)) for dag in dags],
        "second-order Trotter steps": list(
            takewhile(lambda point: point[0] <= 100, trotter_points)
        ),
        "Qiskit AQC": [compile_with_aqc(u, cnot_count) for cnot_count in AQC_CNOT_COUNTS],
    }


def plot_curves(curves):
    """Save the plot of error against CNOT count for the result of `compute_curves`."""
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for (name, curve), marker in zip(curves.items(), "os^", strict=True):
        axes.semilogy(*zip(*curve, strict=True), marker=marker, label=name)
    title = "Heisenberg chain of 4 qubits on a line, t = 0.5"
    axes.set(xlabel="CNOTs", ylabel="spectral error", title=title, xlim=0)
    axes.grid(alpha=0.3)
    axes.legend()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "khk"}):
        figure.savefig(DOCS_DIRECTORY / "figures" / "approximation.svg", metadata={"Date": None})


def main():
    khk.synthesize(compute_evolution(*PLOTTED_CASE), atol=0.1)  # loads the kernels
    print_evolution_table()
    print_fidelity_table()
    plot_curves(method_curves := compute_curves())
    rows = [[name, *point] for name, curve in method_curves.items() for point in curve]
    link = write_csv("approximation", ["method", "CNOTs", "error"], rows)
    print(f"The points of the plot in [Approximation](guides/approximation.md) are in {link}.\n")


if __name__ == "__main__":
    main()

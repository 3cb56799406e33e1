"""The gates that a fidelity or an observable needs, and how far their estimates are off."""

import cirq_google
import networkx as nx
import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler.passes import LightCone

import khk_compile as khk
import khk_qiskit
from benchmarks.common import measure_median_times, print_table, time_call
from tests.evolution_oracles import (
    build_lattice_terms,
    compute_chain_expectations,
    compute_chain_fidelity,
    compute_site_expectations,
    evolve_exactly,
    list_site_words,
    sample_state,
)

MODELS = {
    "Heisenberg": ({"XX": 1, "YY": 1, "ZZ": 1}, {"X": 0.3, "Z": 0.5}),
    "Ising": ({"ZZ": 1}, {"X": 2}),
    "mixed-field Ising": ({"ZZ": 1}, {"X": 0.75, "Z": 0.6}),
    "XYZ": ({"XX": 0.5, "YY": -1, "ZZ": 1.3}, {"Y": 0.4}),
}
MAX_VECTOR_QUBITS = 20


def list_goals(num_qubits):
    """Return the keywords of `evolve` for each goal, by its name."""
    words = list_site_words("Z", num_qubits)
    return {
        "fidelity": {"min_fidelity": 0.99},
        "fidelity from zero": {"min_fidelity": 0.99, "from_zero": True},
        "each ⟨Z⟩ from zero": {"atol": 0.01, "from_zero": True, "observables": words},
    }


def print_gate_table():
    willow = cirq_google.engine.create_device_from_processor_id("willow_pink").metadata.nx_graph
    cases = [
        ("Heisenberg", "chain of 50", nx.path_graph(50), 1, "fidelity", 0.1),
        ("Ising", "8×8", nx.grid_2d_graph(8, 8), 0.5, "fidelity", 0.1),
        ("Ising", "willow_pink", willow, 1, "each ⟨Z⟩ from zero", 0.005),
    ]
    rows = []
    for model, name, lattice, time, goal, atol in cases:
        terms = build_lattice_terms(lattice, *MODELS[model])
        options = {"gate": "cz", "coupling": nx.convert_node_labels_to_integers(lattice)}
        keywords = list_goals(len(lattice))[goal]
        seconds, dag = time_call(khk.evolve, terms, time, **options, **keywords)
        spectral_count = "-"
        if lattice is not willow:  # its commutator bound alone takes a minute
            spectral_count = khk.evolve(terms, time, atol=atol, **options).two_qubit_count
        method = dag.report.methods[0].partition(",")[0]
        cells = dag.two_qubit_count, spectral_count, method, seconds
        rows.append([f"{model}, {name}", time, goal, *cells])
    note = """The Heisenberg model is XX + YY + ZZ + 0.3 X + 0.5 Z, and the Ising model ZZ + 2 X.
        The goal is a fidelity of 0.99, or each ⟨Z⟩ to 0.01. `atol=0.1` is the spectral error that
        guarantees that fidelity."""
    header = ["model", "t", "goal", "CZ", "CZ at `atol=0.1`", "formula", "seconds"]
    print_table("Evolutions to a fidelity or an observable", note, header, rows)


def measure_true_errors(terms, time, dags):
    """Return the two infidelities and the error of ⟨Z⟩ of the three `dags` of `list_goals`."""
    num_qubits = dags[0].num_qubits
    if num_qubits > MAX_VECTOR_QUBITS:
        reference = khk.evolve(terms, time, steps=4, order=4, effort="fast")
        fidelities = [compute_chain_fidelity(dags[k], reference, from_zero=k) for k in (0, 1)]
        shifts = compute_chain_expectations(dags[2]) - compute_chain_expectations(reference)
    else:
        states = np.stack([sample_state(num_qubits), np.eye(1, 2**num_qubits)[0]], axis=1)
        expected = evolve_exactly(terms, time, states).T
        fidelities = [abs(np.vdot(expected[k], dags[k].apply(states[:, k]))) ** 2 for k in (0, 1)]
        shifts = compute_site_expectations(dags[2].apply(states[:, 1]), "Z")
        shifts -= compute_site_expectations(expected[1], "Z")
    return [*(1 - fidelity for fidelity in fidelities), np.abs(shifts).max()]


def print_accuracy_table():
    cases = [
        ("mixed-field Ising", "chain of 40", nx.path_graph(40), 0.5, 1),
        ("Heisenberg", "ring of 17", nx.cycle_graph(17), 0.8, 1),
        ("XYZ", "3×6", nx.grid_2d_graph(3, 6), 0.5, 0.4),
        ("Ising", "4×5", nx.grid_2d_graph(4, 5), 0.3, 0.5),
    ]
    rows = []
    for model, name, lattice, disorder, time in cases:
        terms = build_lattice_terms(lattice, *MODELS[model], disorder, seed=7)
        goals = list_goals(len(lattice))
        dags = [khk.evolve(terms, time, effort="fast", **goal) for goal in goals.values()]
        reported = [dag.report.observable_error or 1 - dag.report.fidelity for dag in dags]
        ratios = np.divide(measure_true_errors(terms, time, dags), reported)
        rows.append([f"{model}, {name}", f"{disorder:.0%}", time, *(f"{r:.2f}" for r in ratios)])
    note = """The true infidelity, or the true error of ⟨Z⟩, over the estimate in the report. Below
        1 the estimate is safe. Each coefficient is off by up to the disorder. The true values come
        from a state vector or, for the chain of 40, from Qiskit Aer's matrix product state. A
        process fidelity is sampled on one random state, which for that chain is a product state.
        The mixed-field model is ZZ + 0.75 X + 0.6 Z, and XYZ is 0.5 XX - YY + 1.3 ZZ + 0.4 Y."""
    header = ["model", "disorder", "t", *goals]
    print_table("Estimates of a fidelity or an observable", note, header, rows)


def print_light_cone_table():
    lattice = nx.convert_node_labels_to_integers(nx.grid_2d_graph(9, 9))
    circuit = QuantumCircuit(len(lattice), 1)
    for _ in range(3):
        for edge in lattice.edges:
            circuit.rzz(0.3, *edge)
        circuit.rx(0.7, lattice)
    circuit.measure(len(lattice) // 2, 0)
    compilers = {
        "khk-compile": lambda source: khk_qiskit.compile_circuit(
            source, gate="cz", effort="fast", measurements_only=True
        ),
        "Qiskit": lambda source: transpile(source, basis_gates=["u", "cz"]),
        "Qiskit after its `LightCone`": lambda source: transpile(
            LightCone()(source), basis_gates=["u", "cz"]
        ),
    }
    counts = [compiler(circuit).count_ops()["cz"] for compiler in compilers.values()]
    times = measure_median_times(compilers.values(), [circuit] * 5)
    note = """Three Ising steps on 9×9, of which only the middle qubit is measured. We run with
        `measurements_only` at `effort="fast"`, and Qiskit at its default level."""
    rows = zip(compilers, counts, times, strict=True)
    print_table("The light cone of a measurement", note, ["compiler", "CZ", "seconds"], rows)


if __name__ == "__main__":
    print_gate_table()
    print_accuracy_table()
    print_light_cone_table()

"""`evolve` on long chains: free fermions, and a product formula with a proven bound."""

import networkx as nx

import khk_compile as khk
from benchmarks.common import (
    IDLE_COST,
    SEED,
    get_peak_gigabytes,
    print_table,
    run_in_new_process,
    time_call,
)
from tests.hamiltonians import HEISENBERG
from tests.pauli_sums import build_chain_terms, build_pauli_word

ATOL = 1e-3


def measure_ising_chain(n, time):
    """Return the table cells for evolving a disordered Ising chain of `n` qubits for `time`."""
    coupling = nx.path_graph(n)
    khk.evolve(build_chain_terms(30, ["ZZ"], "X"), 3.0, atol=ATOL)  # loads the kernels
    terms = build_chain_terms(n, ["ZZ"], "X", seed=SEED)
    seconds, dag = time_call(khk.evolve, terms, time, coupling=coupling, atol=ATOL)
    gigabytes = get_peak_gigabytes()
    sqrt_iswap_dag = khk.evolve(terms, time, coupling=coupling, atol=ATOL, gate="sqrt_iswap")
    shallow_dag = khk.evolve(terms, time, coupling=coupling, atol=ATOL, idle_cost=IDLE_COST)
    counts = dag.two_qubit_count, sqrt_iswap_dag.two_qubit_count, dag.two_qubit_depth
    return [
        *counts,
        seconds,
        gigabytes,
        f"{shallow_dag.two_qubit_count} in {shallow_dag.two_qubit_depth}",
    ]


def print_free_fermion_table():
    cases = [(100, 1), (100, 5), (100, 200), (1000, 1)]
    rows = [[n, time, *run_in_new_process(measure_ising_chain, n, time)] for n, time in cases]
    note = f"""A disordered Ising chain on a line, at `atol` = {ATOL:g}. The depth, the time and the
        peak memory of a new process are those of the CNOT circuit. The last column has the CNOTs
        and the depth with `idle_cost={IDLE_COST}`. The peers have no exact method to compare: their
        circuits grow with the time and the accuracy."""
    header = ["qubits", "t", "CNOTs", "sqrt-iSWAP", "depth", "seconds", "GB", "with `idle_cost`"]
    print_table("Free fermions", note, header, rows)


def build_heisenberg_terms(n):
    """Return the coefficient of each Pauli word of a Heisenberg chain on `n` qubits."""
    bonds, fields = HEISENBERG
    terms = {
        build_pauli_word(n, {q: a, q + 1: b}): weight
        for q in range(n - 1)
        for (a, b), weight in bonds.items()
    }
    return terms | {
        build_pauli_word(n, {q: pauli}): weight
        for q in range(n)
        for pauli, weight in fields.items()
    }


def print_product_formula_table():
    rows = []
    for n, atol in ((12, 1e-2), (12, 1e-5), (50, 1e-2), (50, 1e-5), (200, 1e-2)):
        seconds, dag = time_call(khk.evolve, build_heisenberg_terms(n), 1.0, atol=atol)
        report = dag.report
        error = report.approximation if report.error is None else report.error
        rows.append([n, f"{atol:g}", dag.two_qubit_count, f"{error:.1e}", report.route, seconds])
    note = """The Heisenberg chain with XX + YY + ZZ on each bond and 0.3 X + 0.5 Z on each site,
        at t = 1."""
    header = ["qubits", "`atol`", "CNOTs", "error", "route", "seconds"]
    print_table("Product formulas", note, header, rows)


if __name__ == "__main__":
    print_free_fermion_table()
    print_product_formula_table()

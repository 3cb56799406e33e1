"""Fitted layers beside product formulas, and beside the published fit of the same chain."""

import networkx as nx
from matplotlib import rc_context
from matplotlib.figure import Figure

import khk_compile as khk
from benchmarks.common import DOCS_DIRECTORY, print_table, time_call
from tests.lattice_models import ISING, XXZ, build_model

HEISENBERG = {"XX": 1.0, "YY": 1.0, "ZZ": 1.0}, {"X": 0.3, "Z": 0.5}
PLOTTED_INFIDELITIES = (0.2, 2e-2, 2e-3, 2e-4, 1e-5)
# CZ gates, at three for each general gate, and the infidelity: Le, Sun and Mendl, arXiv:2501.08872.
PUBLISHED_POINTS = ((516, 1.5e-3), (663, 6.3e-5), (810, 1.1e-5))


def compile_both(terms, time, infidelity, **options):
    """Return the seconds and the circuit of the default effort, and the product formula."""
    options |= {"min_fidelity": 1 - infidelity, "gate": "cz"}
    seconds, circuit = time_call(khk.evolve, terms, time, **options)
    return seconds, circuit, khk.evolve(terms, time, effort="fast", **options)


def get_point(circuit):
    """Return the gate count and the reported infidelity of `circuit`."""
    return circuit.two_qubit_count, 1 - circuit.report.fidelity


def format_row(name, time, infidelity, seconds, circuit, formula):
    """Return the table cells for one result of `compile_both`."""
    count, loss = get_point(circuit)
    route = circuit.report.route.split(",")[0]
    ratio = count / formula.two_qubit_count
    cells = count, f"{loss:.1e}", route, formula.two_qubit_count, f"{ratio:.2f}", seconds
    return [name, time, f"{infidelity:.0e}", *cells]


def plot_curves(results):
    """Save the plot of infidelity against gate count, for results of `compile_both`."""
    curves = {
        "fitted layers": [get_point(circuit) for _, circuit, _ in results],
        "Trotter steps": [get_point(formula) for _, _, formula in results],
        "published fit (arXiv:2501.08872)": PUBLISHED_POINTS,
    }
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for (name, curve), marker in zip(curves.items(), "os^", strict=True):
        axes.semilogy(*zip(*curve, strict=True), marker=marker, label=name)
    title = "ZZ + 0.75 X + 0.6 Z on a chain of 50 qubits, t = 2"
    axes.set(xlabel="CZ gates", ylabel="process infidelity", title=title, xlim=0)
    axes.grid(alpha=0.3)
    axes.legend()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "khk"}):
        figure.savefig(DOCS_DIRECTORY / "figures" / "layers.svg", metadata={"Date": None})


def print_layer_table():
    chain = nx.path_graph(50)
    results = [compile_both(build_model(ISING, chain), 2, loss) for loss in PLOTTED_INFIDELITIES]
    plot_curves(results)
    rows = [
        format_row("Ising chain of 50", 2, infidelity, *result)
        for infidelity, result in zip(PLOTTED_INFIDELITIES, results, strict=True)
    ][2:]
    ladder = nx.ladder_graph(10)
    for name, terms, time, infidelity, from_zero in (
        ("the same, 30% disorder", build_model(ISING, chain, 0.3), 2, 2e-3, False),
        ("Ising chain of 50, `from_zero`", build_model(ISING, chain), 2, 2e-3, True),
        ("Ising ring of 50", build_model(ISING, nx.cycle_graph(50)), 10, 5e-2, False),
        ("Heisenberg chain of 30", build_model(HEISENBERG, nx.path_graph(30)), 1, 6e-3, False),
        ("XXZ ladder of 2×10, `from_zero`", build_model(XXZ, ladder), 0.5, 1e-2, True),
        ("XXZ ladder of 2×10", build_model(XXZ, ladder), 0.5, 1e-2, False),
    ):
        result = compile_both(terms, time, infidelity, from_zero=from_zero)
        rows.append(format_row(name, time, infidelity, *result))
    published = ", ".join(f"{loss:.1e} with {count} CZ" for count, loss in PUBLISHED_POINTS)
    note = f"""Ising is ZZ + 0.75 X + 0.6 Z, Heisenberg XX + YY + ZZ + 0.3 X + 0.5 Z, and XXZ
        XX + YY - 0.5 ZZ + 0.75 X. The product formula is that of `effort="fast"`. For the first
        chain, Le, Sun and Mendl ([arXiv:2501.08872](https://arxiv.org/abs/2501.08872)) publish
        {published}, at three CZ for each of their gates."""
    header = ["model", "t", "allowed infidelity", "CZ", "infidelity", "route"]
    print_table("Fitted layers", note, [*header, "formula's CZ", "ratio", "seconds"], rows)


if __name__ == "__main__":
    print_layer_table()

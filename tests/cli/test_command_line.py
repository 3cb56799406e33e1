import json
import logging
import os
import pty
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import cirq
import cirq_google
import numpy as np
import pennylane as qml
import pytest
import qiskit.qasm3
from cirq.contrib.qasm_import import circuit_from_qasm
from distributed import LocalCluster
from matplotlib.image import imread
from qiskit.quantum_info import Operator

import khk_compile as khk
from khk_compile.cartan.paper_steps import STEP_FUNCTIONS
from tests.oracles import (
    CNOT,
    compute_dag_error,
    compute_distance,
    compute_phase_free_distance,
    find_used_pairs,
    sample_haar_unitary,
)

U = sample_haar_unitary(3, 0)
KHK_COMMAND = [sys.executable, "-m", "khk_compile"]


def test_summary_reports_gate_counts_depth_and_error(run):
    status, output, error_text = run("compile u.npy --gate sqrt_iswap")
    assert (status, error_text) == (0, "")
    assert "12 sqrt_iswap (lower bound for a generic matrix: 11)" in output
    summary = json.loads(run("compile u.npy --json --effort fast -o u.json")[1])
    dag = khk.FactorDAG.from_json(Path("u.json").read_text())
    assert (summary["qubits"], summary["two_qubit_count"], summary["depth"]) == (3, 19, dag.depth)
    assert summary["error"] == pytest.approx(compute_dag_error(dag, U), abs=2e-15)


def test_qasm_output_matches_input_in_file_and_on_stdout(run):
    assert run("compile u.npy --little-endian -o u.qasm")[0] == 0
    assert compute_distance(Operator(qiskit.qasm3.load("u.qasm")).data, U) < 1e-12
    _, output, error_text = run("compile cnot.csv -o - --format qasm2")
    assert output == khk.synthesize(CNOT).to_qasm(2)
    assert "two-qubit gates" in error_text


def test_cirq_json_output_is_valid_on_device(run):
    assert "on device" in run("compile u.npy --device sycamore -o u.cirq.json")[1]
    circuit = cirq.read_json("u.cirq.json")
    cirq_google.Sycamore.validate_circuit(circuit)
    assert compute_phase_free_distance(circuit.unitary(), U) < 1e-12


@pytest.mark.parametrize(
    ("coupling", "expected_pairs"),
    [("line", "01 12"), ("ring", "01 12 02"), ("0-2,2-1", "02 12"), ("[(0, 1), (0, 2)]", "01 02")],
)
def test_circuit_uses_pairs_of_coupling_flag(run, coupling, expected_pairs):
    run("compile u.npy -o u.json --coupling", coupling)
    dag = khk.FactorDAG.from_json(Path("u.json").read_text())
    assert find_used_pairs(dag) == {frozenset(map(int, pair)) for pair in expected_pairs.split()}


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_failing_file_does_not_stop_other_files(run, jobs):
    status, output, error_text = run(
        "compile u.npy missing.csv cnot.csv --json -o out/ --jobs", jobs
    )
    assert [json.loads(line)["two_qubit_count"] for line in output.splitlines()] == [14, 1]
    assert (status, error_text.count("\n")) == (1, 1)
    assert sorted(os.listdir("out")) == ["cnot.qasm", "u.qasm"]


def test_scheduler_flag_runs_tasks_on_dask_cluster(run):
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        status, output, _ = run("compile u.npy --json --scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks > 0
    assert (status, json.loads(output)["two_qubit_count"]) == (0, 14)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("compile", "Missing argument"),
        ("compyle u.npy", "No such command"),
        ("compile u.npy --atol x", "--atol"),
        ("compile u.npy --jobs 0", "--jobs"),
        ("compile u.npy --gate cnot", "gate must be one of"),
        ("compile u.npy --gate u.npy", "u.npy: gate must be"),
        ("compile u.npy --gate-error 2", "--gate-error must be a probability"),
        ("compile u.npy --gate-error noise", "needs a --device"),
        ("compile u.npy --calibrated", "needs a --device"),
        (
            "compile u.npy --calibrated --device sycamore",
            "requires device to be one of the names rainbow",
        ),
        ("compile u.npy --from-zero", "is for circuits"),
        ("compile u.npy --placement any", "--placement must be"),
        ("compile u.npy --coupling star", "line, ring, or pairs"),
        ("compile u.npy --coupling 0-1", "u.npy: the coupling is not connected"),
        ("compile u.npy --device willow_pink --gate syc", "it has cz"),
        ("compile u.npy --atol 1e-30 --effort fast", "u.npy: the best circuit"),
        ("compile .", "directory"),
        ("compile u.npy -o u.txt", "cannot infer the format"),
        ("compile u.npy -o nowhere/u.qasm", "does not exist"),
        ("compile u.npy -o u.npy --format dag", "would be overwritten"),
        ("compile u.npy cnot.csv -o x.qasm", "must be a directory"),
        ("compile u.npy ./u.npy -o out/", "would both be written"),
        ("decompose u.npy --method bch", "method must be"),
        ("draw u.npy --kind pie", "--kind must be"),
    ],
)
def test_user_error_is_reported_in_one_line(run, command, message):
    status, output, error_text = run(command)
    assert status != 0
    assert (output, error_text.count("\n")) == ("", 1)
    assert message in error_text


def test_tls_without_certificates_is_reported_in_one_line(run):
    with socket.create_server(("127.0.0.1", 0)) as server:
        status, _, error_text = run(
            f"compile u.npy --scheduler tls://127.0.0.1:{server.getsockname()[1]}"
        )
    assert (status, error_text.count("\n")) == (1, 1)
    assert "needs certificates" in error_text


def test_summary_names_importers_that_accept_each_qasm_version(run):
    assert "Cirq and PennyLane need a .qasm2" in run("compile u.npy -o u.qasm --effort fast")[1]
    assert "for Qiskit, Cirq and PennyLane" in run("compile u.npy -o u.qasm2 --effort fast")[1]
    text = Path("u.qasm2").read_text()
    assert compute_phase_free_distance(circuit_from_qasm(text).unitary(), U) < 1e-12
    assert compute_phase_free_distance(qml.matrix(qml.from_qasm(text), [0, 1, 2])(), U) < 1e-12


@pytest.mark.parametrize(
    ("gate", "expected_count"), [("iswap", 2), ("ecr", 1), ("rzz", 1), ("cs.txt", 2)]
)
def test_gate_flag_accepts_name_or_matrix_file(run, gate, expected_count):
    np.savetxt("cs.txt", np.diag([1, 1, 1, 1j]))
    summary = json.loads(run("compile cnot.csv --json --little-endian -o c.qasm --gate", gate)[1])
    assert summary["two_qubit_count"] == expected_count
    assert compute_distance(Operator(qiskit.qasm3.load("c.qasm")).data, CNOT) < 1e-12


def test_gate_error_trades_accuracy_unless_atol_is_given(run):
    np.save("weak.npy", weak_entangler := np.diag([1, 1, 1, np.exp(0.02j)]))
    summary = json.loads(run("compile weak.npy --gate-error 0.01 --json -o w.json")[1])
    overlap = np.trace(khk.load_matrix("w.json").conj().T @ weak_entangler) / 4
    assert summary["two_qubit_count"] == 0
    assert summary["fidelity"] == summary["expected_fidelity"] == pytest.approx(abs(overlap) ** 2)
    output = run("compile weak.npy --gate-error 0.01 --atol 1e-10")[1]
    assert re.search(
        r"2 cx.*\n fidelity +1.000000 .*\n expected fidelity +0.980100", output, re.DOTALL
    )


def test_calibrated_output_names_ideal_gate_and_is_exact_on_device(run):
    flags = "--device weber --calibrated --effort fast --json"
    summary = json.loads(run(f"compile u.npy {flags} -o u.cirq.json")[1])
    summary_text = run(f"compile u.npy {flags.removesuffix('--json')} -o u.qasm2")[1]
    for text in (summary_text, Path("u.qasm2").read_text()):
        assert "not on an ideal simulator" in " ".join(text.split())
        assert all(qubit in text for qubit in summary["device_qubits"])
    circuit = cirq.read_json("u.cirq.json")
    qasm_circuit = circuit_from_qasm(Path("u.qasm2").read_text())
    cirq_google.engine.create_device_from_processor_id("weber").validate_circuit(circuit)
    assert compute_phase_free_distance(qasm_circuit.unitary(), circuit.unitary()) < 1e-12
    fsim_errors = cirq_google.engine.load_device_noise_properties("weber").fsim_errors

    def append_coherent_error(op, _):
        pair_errors = (error_gate for key, error_gate in fsim_errors.items() if op in key)
        return [op, next(pair_errors).on(*op.qubits)] if len(op.qubits) == 2 else op

    measured_circuit = cirq.map_operations_and_unroll(circuit, append_coherent_error)
    assert compute_phase_free_distance(measured_circuit.unitary(), U) < 1e-10
    assert compute_phase_free_distance(circuit.unitary(), U) > 1e-3
    assert (summary["gate"], "fidelity" in summary) == ("sqrt_iswap", False)
    noisy_summary = json.loads(run(f"compile cnot.csv {flags} --gate-error noise")[1])
    assert 0.9 < noisy_summary["expected_fidelity"] < noisy_summary["fidelity"]


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_explain_lists_passes_and_saved_gates(run, jobs):
    output = run("compile u.npy cnot.csv --explain --effort fast --json --jobs", jobs)[1]
    summary = json.loads(output.splitlines()[0])
    saved_by_pass = {
        entry["pass"]: entry["saved"] for entry in summary["passes"] if "pass" in entry
    }
    assert saved_by_pass["migrate_diagonals"] == 3
    assert sum(saved_by_pass.values()) == 24 - summary["two_qubit_count"]
    assert re.search(r"migrate_diagonals +3 ", run("compile u.npy --explain --effort fast")[1])
    assert not logging.getLogger("khk_compile").isEnabledFor(logging.INFO)


def test_failing_method_warns_in_one_line(run, monkeypatch):
    def raise_linalg_error(*_, **__):
        raise np.linalg.LinAlgError("no convergence")

    monkeypatch.setitem(STEP_FUNCTIONS, "involution", raise_linalg_error)
    status, output, error_text = run("compile u.npy --method involution --effort fast --json")
    assert (status, error_text.count("\n"), error_text[:19]) == (0, 1, "khk: warning: u.npy")
    assert "no convergence" in error_text
    assert "no convergence" in json.loads(output)["failures"][0]


def test_rounded_matrix_warns_in_one_line(run):
    np.savetxt("rounded.txt", U, fmt="%.4f")
    status, output, error_text = run("compile rounded.txt --json --effort fast")
    assert (status, error_text.count("\n"), error_text[:25]) == (0, 1, "khk: warning: rounded.txt")
    assert 1e-5 < json.loads(output)["error"] < 1e-3


def test_failed_write_leaves_existing_file_unchanged(run, monkeypatch):
    def yield_then_fail(*_):
        yield "OPENQASM"
        raise OSError(28, "No space left on device")

    Path("u.qasm").write_text("old content")
    monkeypatch.setattr(khk.FactorDAG, "qasm_pieces", yield_then_fail)
    assert "No space left" in run("compile cnot.csv -o u.qasm")[2]
    assert Path("u.qasm").read_text() == "old content"
    assert sorted(os.listdir()) == ["cnot.csv", "u.npy", "u.qasm"]


def test_file_name_is_escaped_in_terminal_and_svg(run):
    name = "[red]<script>$x_$&\x1b[2J\n.csv"
    Path("cnot.csv").rename(name)
    output = run("compile", name)[1] + run("decompose", name)[1] + run("compile", f"no {name}")[2]
    assert output.count("[red]<script>$x_$&\\x1b[2J\\n.csv") == 3
    run("draw -o picture.svg", name)
    assert "[red]<script>$x_$&" in "".join(ElementTree.parse("picture.svg").getroot().itertext())


def test_decompose_prints_and_writes_cartan_factors(run):
    assert run("decompose u.npy")[1].count("exp(f)") == 2
    summary = json.loads(run("decompose u.npy --json --method involution -o factors.json")[1])
    assert list(summary["factors"][4]["terms"]) == ["IIX", "XXX", "YYX", "ZZX"]
    assert compute_distance(khk.load_matrix("factors.json"), U) < 1e-13


@pytest.mark.parametrize(
    ("kind", "label"), [("circuit", "q2"), ("factors", "exp(h)"), ("graph", "q0–2")]
)
def test_draw_writes_svg_and_png_for_each_kind(run, kind, label):
    assert run("draw u.npy --kind", kind)[:2] == (0, "u.svg\n")
    assert label in list(ElementTree.parse("u.svg").getroot().itertext())
    run("draw u.npy -o u.png --kind", kind)
    assert imread("u.png").std() > 0.05


def test_notebook_svg_truncates_long_circuit():
    assert "the first" in khk.synthesize(sample_haar_unitary(6, 0), effort="fast")._repr_svg_()


@pytest.mark.parametrize("jobs", ["1", "2"])
@pytest.mark.usefixtures("interruptible")
def test_terminal_shows_progress_and_ctrl_c_exits_without_traceback(tmp_path, jobs):
    np.save(tmp_path / "u.npy", sample_haar_unitary(6, 0))
    controller_fd, terminal_fd = pty.openpty()
    command = [*KHK_COMMAND, "compile", str(tmp_path / "u.npy"), "--effort", "best", "--jobs", jobs]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "200"}
    with subprocess.Popen(
        command, stderr=terminal_fd, env=environment, start_new_session=True
    ) as process:
        os.close(terminal_fd)
        terminal_output = b""
        while "Fitting 1 × 6 qubits".encode() not in terminal_output:
            terminal_output += os.read(controller_fd, 4096)
        os.killpg(process.pid, signal.SIGINT)
        while b"interrupted" not in terminal_output:
            terminal_output += os.read(controller_fd, 4096)
    assert process.returncode == 130
    assert b"Traceback" not in terminal_output

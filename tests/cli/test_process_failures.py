"""Tests of termination signals, cluster failures and the protection of input files."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster

from khk_compile.cli import workers as workers_module
from khk_compile.cli.workers import connect_to_cluster
from tests.oracles import CNOT

SIGNAL_WHILE_WRITING_SCRIPT = """
import os, signal, sys
import khk_compile as khk
from khk_compile.cli import main

def yield_chunks(*_):
    yield "OPENQASM"
    try:
        signal.raise_signal(signal.SIGTERM)
    finally:
        signal.raise_signal(signal.SIGTERM)  # a repeated signal must not abort the cleanup

khk.FactorDAG.qasm_pieces = yield_chunks
sys.exit(main(["compile", "cnot.csv", "-o", "u.qasm"]))
"""
IDLE_POOL_SCRIPT = """
import signal, sys, time
from khk_compile.cli.termination import Terminated, raise_on_termination
from khk_compile.cli.workers import open_executor

signal.signal(signal.SIGHUP, signal.SIG_DFL)
try:
    with raise_on_termination(), open_executor(2, None) as pool:
        pool.submit(abs, 1).result()
        print("started", flush=True)
        pool.submit(time.sleep, 100).result()
except Terminated as termination:
    sys.exit(termination.exit_status)
"""


def test_sigterm_while_writing_keeps_old_output_and_removes_temporary_file(run):
    Path("u.qasm").write_text("old")
    command = [sys.executable, "-c", SIGNAL_WHILE_WRITING_SCRIPT]
    process = subprocess.run(command, capture_output=True, text=True)
    assert (process.returncode, process.stderr) == (143, "khk: error: terminated by SIGTERM\n")
    assert sorted(os.listdir()) == ["cnot.csv", "u.npy", "u.qasm"]
    assert Path("u.qasm").read_text() == "old"


@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGHUP", 129), ("SIGKILL", -9)])
def test_workers_exit_with_their_parent(name, status):
    command = [sys.executable, "-c", IDLE_POOL_SCRIPT]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert process.stdout.readline() == "started\n"
    process.send_signal(signal.Signals[name])
    _, error_text = process.communicate(timeout=60)  # the pipes close when the last worker exits
    assert process.returncode == status
    assert "Traceback" not in error_text


def test_command_restores_signal_handlers(run):
    handler = signal.getsignal(signal.SIGTERM)
    assert run("compile cnot.csv")[0] == 0
    assert signal.getsignal(signal.SIGTERM) == handler


@pytest.mark.parametrize(
    "command",
    [
        "compile cnot.csv -o gate.json",
        "compile cnot.csv -o symlink.json",
        "compile cnot.csv -o hardlink.json",
        "compile cnot.csv -o out/ --format dag",
        "prepare cnot.csv -o gate.json",
        "evolve h.txt --time 1 -o gate.json",
        "draw cnot.csv -o gate.json --format svg",
    ],
)
def test_output_never_overwrites_gate_file(run, command):
    expected = json.dumps(np.diag([1, 1, 1, -1]).tolist())
    Path("gate.json").write_text(expected)
    Path("h.txt").write_text("1.0 [Z0 Z1]")
    Path("symlink.json").symlink_to("gate.json")
    Path("hardlink.json").hardlink_to("gate.json")
    Path("out").mkdir()
    Path("out/cnot.dag.json").symlink_to("../gate.json")
    status, _, error_text = run(f"{command} --gate gate.json")
    assert (status, Path("gate.json").read_text()) == (1, expected)
    assert "would be overwritten" in error_text


def test_output_never_overwrites_redirected_standard_input(run):
    expected = json.dumps(CNOT.real.tolist())
    Path("cnot.json").write_text(expected)
    command = [sys.executable, "-m", "khk_compile", "compile", "-", "-o", "cnot.json"]
    with Path("cnot.json").open() as file:
        process = subprocess.run(command, stdin=file, capture_output=True, text=True)
    assert (process.returncode, Path("cnot.json").read_text()) == (1, expected)
    assert "would be overwritten" in process.stderr


def test_named_gate_does_not_protect_file_of_same_name(run):
    Path("cz").write_text("old")
    assert run("compile cnot.csv --gate cz -o cz --format qasm2")[0] == 0
    assert Path("cz").read_text().startswith("OPENQASM 2.0")


def start_cluster(worker_count):
    return LocalCluster(
        n_workers=worker_count,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
    )


def test_scheduler_shutdown_is_reported_in_one_line(run):
    with start_cluster(0) as cluster:
        address = cluster.scheduler_address

        def close_when_busy():
            deadline = time.monotonic() + 60
            while not cluster.scheduler.tasks and time.monotonic() < deadline:
                time.sleep(0.01)
            cluster.close()

        thread = threading.Thread(target=close_when_busy)
        thread.start()
        status, _, error_text = run("compile u.npy cnot.csv --scheduler", address)
        thread.join()
    assert (status, error_text.count("\n")) == (1, 1)
    assert error_text.startswith(f"khk: error: the Dask cluster at {address} failed")


def test_worker_with_another_version_is_reported_in_one_line(run, monkeypatch):
    monkeypatch.setattr(workers_module, "__version__", "99.0")
    with start_cluster(1) as cluster:
        status, _, error_text = run("compile u.npy cnot.csv --scheduler", cluster.scheduler_address)
    assert (status, error_text.count("\n")) == (1, 1)
    assert "workers need khk-compile 99.0" in error_text


def test_exception_of_task_keeps_its_type_on_cluster():
    with start_cluster(1) as cluster, connect_to_cluster(cluster.scheduler_address) as executor:
        error = executor.submit(np.linalg.inv, np.zeros((2, 2))).exception(60)
    assert isinstance(error, np.linalg.LinAlgError)


def test_time_limit_holds_on_cluster_without_workers(run, monkeypatch):
    monkeypatch.setattr("khk_compile.utils.tasks._GRACE_SECONDS", 0)
    with start_cluster(0) as cluster:
        command = "compile u.npy cnot.csv --effort fast --time-limit 0.05 --json --scheduler"
        status, output, _ = run(command, cluster.scheduler_address)
    counts = [json.loads(line)["two_qubit_count"] for line in output.splitlines()]
    assert (status, counts) == (0, [19, 1])

"""Compilation on executors: process pools, threads, stalled executors and Dask."""

import multiprocessing
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import khk_compile as khk
from khk_compile.utils.tasks import run_tasks
from tests.oracles import CNOT, TOFFOLI, compute_dag_error, sample_haar_unitary

BATCH = [
    sample_haar_unitary(3, 0),
    CNOT,
    sample_haar_unitary(4, 1),
    TOFFOLI,
    sample_haar_unitary(3, 0),
]


@pytest.mark.parametrize("worker_count", [1, 2])
def test_circuit_is_independent_of_worker_count(worker_count):
    with ProcessPoolExecutor(worker_count, multiprocessing.get_context("spawn")) as pool:
        assert khk.synthesize(sample_haar_unitary(6, 0), executor=pool) == khk.synthesize(
            sample_haar_unitary(6, 0)
        )
        assert khk.synthesize_many(BATCH, executor=pool) == list(map(khk.synthesize, BATCH))


def test_leaf_fits_are_submitted_in_chunks():
    class CountingExecutor(ThreadPoolExecutor):
        task_count = 0

        def submit(self, *arguments):
            self.task_count += 1
            return super().submit(*arguments)

    with CountingExecutor(2) as pool:
        khk.synthesize(sample_haar_unitary(6, 0), executor=pool)
    assert pool.task_count == 2


class StalledExecutor(Executor):
    """An executor without workers."""

    def __init__(self):
        self.futures = []

    def submit(self, *_):
        self.futures.append(Future())
        return self.futures[-1]


def test_batch_finishes_locally_when_executor_stalls_past_time_limit(monkeypatch):
    monkeypatch.setattr("khk_compile.utils.tasks._GRACE_SECONDS", 0)
    executor = StalledExecutor()
    matrices = [
        sample_haar_unitary(2, 0),
        sample_haar_unitary(3, 0),
        sample_haar_unitary(2, 1),
        sample_haar_unitary(3, 1),
    ]  # a stack, and two single matrices
    dags = khk.synthesize_many(matrices, executor=executor, time_limit=0.05)
    assert max(map(compute_dag_error, dags, matrices)) < 1e-12
    assert [future.cancelled() for future in executor.futures] == [True] * 3


def test_timeout_error_of_task_is_raised_after_deadline():
    def raise_timeout(_):
        raise TimeoutError("from the task")

    with ThreadPoolExecutor(1) as pool, pytest.raises(TimeoutError, match="from the task"):
        run_tasks(raise_timeout, [0], pool, print, deadline=time.time())


def test_batch_accepts_array_options_and_empty_list():
    batch = np.array([sample_haar_unitary(2, seed) for seed in range(3)])
    for dag, u in zip(khk.synthesize_many(batch, gate="syc"), batch, strict=True):
        assert "syc" in dag.counts
        assert compute_dag_error(dag, u) < 1e-12
    assert khk.synthesize_many([]) == []


def test_input_error_names_invalid_member_or_option():
    with pytest.raises(khk.InputError, match=r"matrix 1 of the batch: .* not unitary"):
        khk.synthesize_many([CNOT, 2 * CNOT])
    with pytest.raises(khk.InputError, match="unknown option 'efort'"):
        khk.synthesize_many([CNOT], efort="fast")


@pytest.mark.slow
def test_dask_result_is_unchanged_when_worker_is_killed():
    u = sample_haar_unitary(7, 0)
    interrupted_tasks = []
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        done = threading.Event()

        def kill_busy_worker():
            while not done.wait(0.02):
                for nanny in cluster.workers.values():
                    if tasks := client.processing().get(nanny.worker_address):
                        nanny.process.process._process.kill()
                        interrupted_tasks.extend(tasks)
                        return

        kill_thread = threading.Thread(target=kill_busy_worker)
        kill_thread.start()
        try:
            dag = khk.synthesize(u, executor=client.get_executor())
        finally:
            done.set()
            kill_thread.join()
        batch = khk.synthesize_many(BATCH, executor=client.get_executor())
    assert interrupted_tasks
    assert dag == khk.synthesize(u)
    assert batch == khk.synthesize_many(BATCH)

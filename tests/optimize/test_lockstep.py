"""Tasks in lockstep: their batches, their errors and their cancellation."""

import threading
import time
from unittest.mock import Mock

import pytest

from khk_compile.utils.lockstep import BatchCall, call_in_batch, run_in_lockstep


def test_batches_do_not_depend_on_timing_and_expensive_calls_wait():
    batches = []

    def record_batch(values):
        batches.append((threading.get_ident(), values))
        return values

    def run_task(count):
        time.sleep(0.02 / count)
        for _ in range(count):
            call_in_batch(BatchCall(record_batch, "cheap", 0), count)
        return call_in_batch(BatchCall(record_batch, "expensive", 1), -count)

    advance = Mock()
    assert run_in_lockstep(run_task, [1, 3, 2, 1], 3, advance) == [-1, -3, -2, -1]
    assert [values for _, values in batches] == [[1, 3, 2], [3, 2], [3], [-1, -3, -2], [1], [-1]]
    assert {thread for thread, _ in batches} == {threading.get_ident()}
    assert advance.call_count == 4


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_interrupt_or_error_ends_all_tasks(error):
    threads = []

    def run_task(index):
        threads.append(threading.current_thread())
        while True:
            call_in_batch(BatchCall(fail_on_last_task, None, 0), index)

    def fail_on_last_task(indices):
        if 3 in indices:
            raise error
        return indices

    with pytest.raises(error):
        run_in_lockstep(run_task, range(4), 4, Mock())
    for thread in threads:
        thread.join(30)
    assert [thread.is_alive() for thread in threads] == [False] * 4

import gc
import os
import signal

import numpy as np
import pytest
from hypothesis import settings

from khk_compile.cli import main
from tests.oracles import CNOT, sample_haar_unitary

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# JAX runs each small function once, so optimising it takes longer than it saves.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")


def pytest_collection_finish():
    """Freeze the frameworks' millions of objects, so that the garbage collector skips them."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def interruptible():
    """Restore the default SIGINT handler during a test.

    A shell starts background jobs with SIGINT ignored, and their child processes inherit that.
    """
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous_handler)


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Return a function that runs a CLI command and returns (exit status, stdout, stderr).

    The working directory is temporary, and holds the matrices u.npy and cnot.csv.
    """
    monkeypatch.chdir(tmp_path)
    np.save("u.npy", sample_haar_unitary(3, 0))
    np.savetxt("cnot.csv", CNOT, delimiter=",")

    def run_command(command, *extra_arguments):
        return main([*command.split(), *extra_arguments]), *capfd.readouterr()

    return run_command

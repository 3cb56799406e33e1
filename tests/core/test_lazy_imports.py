"""The first imports of a process may come from several threads at once."""

import subprocess
import sys

# Third-party modules stay imported between rounds, so a round takes a fraction of a second.
CONCURRENT_IMPORTS = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
import khk_compile.api

statements = [f"from khk_compile import {name}" for name in khk_compile.__all__]
statements += [f"import khk_compile.{name}" for name in ("api", "cartan", "ir", "passes")]
barrier = threading.Barrier(len(statements))

def run_statement(statement):
    barrier.wait()
    exec(statement, {})

sys.setswitchinterval(1e-5)
for _ in range(5):
    for name in [name for name in sys.modules if name.startswith("khk_compile")]:
        del sys.modules[name]
    with ThreadPoolExecutor(len(statements)) as executor:
        list(executor.map(run_statement, statements))
"""


def test_public_names_import_concurrently_without_deadlock():
    command = [sys.executable, "-c", CONCURRENT_IMPORTS]
    process = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (process.returncode, process.stderr) == (0, "")

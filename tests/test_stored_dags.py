"""A DAG that an earlier release stored as JSON loads in this release.

The samples of format 1 were written by ca99dda, those of format 2 by 6fecbbd, and those of format 3
by fecce17. The matrix of the sample of format 4 is from Qiskit.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import khk_compile as khk
from tests.oracles import compute_distance

TEST_DIRECTORY = Path(__file__).parent
STORED_SAMPLES = {
    (version, name): sample
    for version in (1, 2, 3, 4)
    for name, sample in json.loads(
        (TEST_DIRECTORY / "ir" / f"format_{version}_circuits.json").read_text()
    ).items()
}


@pytest.mark.parametrize(("version", "name"), STORED_SAMPLES)
def test_stored_dag_loads_completely_and_round_trips_unchanged(version, name):
    """Compare with the sample's "matrix": the compiled unitary, or an isometry's columns."""
    sample = STORED_SAMPLES[version, name]
    document, matrix = sample["dag"], np.array(sample["matrix"]).view(complex)
    dag = khk.FactorDAG.from_json(json.dumps(document))
    assert document["version"] == version
    assert len(dag) == sum(len(stack["nodes"]) for stack in document["stacks"])
    bound_dag = dag.bind(sample.get("values", {}))
    assert compute_distance(bound_dag.unitary()[:, : matrix.shape[1]], matrix) < 1e-13
    assert json.loads(dag.to_json()) == document

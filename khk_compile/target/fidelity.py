"""Expected fidelity: a circuit's process fidelity times the probability that no gate fails."""

import math

from khk_compile.core.options import Options
from khk_compile.core.verification import compute_process_fidelity
from khk_compile.ir import Factor, FactorDAG
from khk_compile.linalg.arrays import ComplexArray
from khk_compile.target.cost_model import CostModel
from khk_compile.tolerances import UNIT_FIDELITY_DISTANCE


def with_fidelities(dag: FactorDAG, target: ComplexArray | Factor, options: Options) -> FactorDAG:
    """Return `dag` with its fidelity to `target` and its expected fidelity in the report."""
    distance = dag.report.approximation if dag.report.error is None else dag.report.error
    fidelity = 1.0 if distance <= UNIT_FIDELITY_DISTANCE else compute_process_fidelity(dag, target)
    if options.gate_error is None:
        return dag.with_report(fidelity=fidelity)
    expected = fidelity * math.exp(-CostModel(options).compute_total_error(dag))
    return dag.with_report(fidelity=fidelity, expected_fidelity=expected)


def compute_expected_loss(dag: FactorDAG, target: ComplexArray | Factor, options: Options) -> float:
    """Return -log of the expected fidelity of `dag` to `target`."""
    fidelity = dag.report.fidelity or with_fidelities(dag, target, options).report.fidelity
    return (
        CostModel(options).compute_total_error(dag) - math.log(fidelity) if fidelity else math.inf
    )


def fidelity_to_angle(fidelity: float) -> float:
    """Return arccos(sqrt(`fidelity`)). In the worst case, these angles of approximations add up."""
    return math.acos(math.sqrt(min(fidelity, 1)))


def combine_fidelities(first: float, second: float) -> float:
    """Return the lowest fidelity after two approximations of fidelity `first` and `second`."""
    angle = fidelity_to_angle(first) + fidelity_to_angle(second)
    return math.cos(min(angle, math.pi / 2)) ** 2

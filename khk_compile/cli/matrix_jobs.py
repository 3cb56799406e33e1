"""Build the jobs for a unitary, and for a state or an isometry."""

from functools import partial
from typing import Any

import numpy as np

from khk_compile.cli.hardware_flags import Hardware, HardwareFlags
from khk_compile.cli.jobs import Job
from khk_compile.cli.results import Result, renumber_qubits, summarize_gates
from khk_compile.core.options import Options
from khk_compile.core.validation import check_coupling
from khk_compile.core.verification import measure_error
from khk_compile.driver.block_encodings import block_to_dag
from khk_compile.driver.compilation import matrix_to_dag, run_strategy
from khk_compile.driver.preparation import isometry_to_dag
from khk_compile.errors import InputError
from khk_compile.gates import lower_bound
from khk_compile.io.cell_arrays import is_isometry
from khk_compile.io.loading import Content, to_matrix
from khk_compile.ir import FactorDAG
from khk_compile.linalg.arrays import ComplexArray

_MAX_RECOMPUTED_ERROR_QUBITS = 7  # for a wider matrix, the summary has the compiler's error bound


def build_unitary_job(content: Content, flags: HardwareFlags) -> Job:
    """Validate the matrix in `content` against `flags`, and return its job."""
    settings = flags.settings
    if settings.from_zero:
        raise InputError("--from-zero is for circuits; give khk prepare the matrix's first column")
    if settings.measurements_only:
        raise InputError("--measurements-only is for circuits, but the file holds a matrix")
    if settings.observables:
        raise InputError("--observable is for circuits, but the file holds a matrix")
    if settings.clean_ancillas:
        raise InputError("--clean-ancillas is for circuits, but the file holds a matrix")
    if settings.placement == "free":
        raise InputError("--placement free is for circuits, but the file holds a matrix")
    if settings.initial_map is not None:
        raise InputError("--initial-map is for circuits, but the file holds a matrix")
    matrix = to_matrix(content, settings.little_endian)
    source = matrix_to_dag(matrix, settings.input_atol)
    return Job(partial(_compile_unitary, matrix, source), _build_hardware(source, flags))


def build_isometry_job(content: Content, flags: HardwareFlags) -> Job:
    """Validate the state or isometry in `content` against `flags`, and return its job."""
    settings = flags.settings
    columns: Any = to_matrix(content, False) if isinstance(content, FactorDAG | str) else content
    is_array = isinstance(columns, np.ndarray)
    has_two_real_columns = is_array and columns.shape[1] == 2 and not columns.imag.any()
    # The squared entries sum to 1 for a state's real and imaginary parts, and to 2 for an isometry.
    if has_two_real_columns and not settings.normalize and is_isometry(columns.reshape(-1, 1)):
        columns = columns @ np.array([[1], [1j]])
    try:
        source = isometry_to_dag(
            columns, settings.input_atol, normalize=settings.normalize, pad=settings.pad
        )
    except InputError as error:
        message = str(error).replace("pad=True", "--pad").replace("normalize=True", "--normalize")
        if "--pad" in message and (len(columns) - 1).bit_count() == 1 and not columns[0].any():
            message += "; if the first 0 is a header, as pandas writes one, delete it instead"
        raise InputError(message) from None
    return _build_columns_job(source, flags)


def build_block_job(content: Content, flags: HardwareFlags) -> Job:
    """Validate the matrix in `content` for a block encoding, and return its job."""
    matrix = content if isinstance(content, np.ndarray) else to_matrix(content, False)
    return _build_columns_job(block_to_dag(matrix), flags)


def _build_columns_job(source: FactorDAG, flags: HardwareFlags) -> Job:
    """Return the job for `source`, which specifies only the first columns of a matrix."""
    # Reversing the rows instead would move an isometry's inputs to other qubits.
    qubit_order = list(range(source.num_qubits))[:: -1 if flags.settings.little_endian else 1]
    return Job(partial(_compile_isometry, source, qubit_order), _build_hardware(source, flags))


def _build_hardware(source: FactorDAG, flags: HardwareFlags) -> Hardware:
    """Return the target for `source`, after checking its coupling graph."""
    hardware = flags.build_hardware(source.num_qubits)
    check_coupling(Options(**hardware.option_values).coupling, source.num_qubits)
    return hardware


def _compile_unitary(
    matrix: ComplexArray, source: FactorDAG, hardware: Hardware, options: Options
) -> Result:
    """Compile `source`, which holds the unitary nearest to the file's `matrix`."""
    result = _build_result(run_strategy(source, options), hardware)
    result.summary["lower_bound"] = lower_bound(source.num_qubits, hardware.gate)
    if source.num_qubits <= _MAX_RECOMPUTED_ERROR_QUBITS:
        result.summary["error"] = measure_error(result.dag, matrix)
    return result


def _compile_isometry(
    source: FactorDAG, qubit_order: list[int], hardware: Hardware, options: Options
) -> Result:
    """Compile the isometry in `source`, whose qubit k is `qubit_order[k]` in the result."""
    result = _build_result(
        renumber_qubits(run_strategy(source, options.restrict_to(qubit_order)), qubit_order),
        hardware,
    )
    input_count = max(source.stacks[0].values.shape[-1] - 1, 0).bit_length()
    result.summary["input_qubits"] = sorted(qubit_order[len(qubit_order) - input_count :])
    return result


def _build_result(dag: FactorDAG, hardware: Hardware) -> Result:
    """Return the result for a compiled matrix, whose error includes the `input_distance`."""
    report = dag.report
    error = (report.error or 0.0) + report.input_distance
    accuracy_fields = {
        "error": error,
        "input_distance": report.input_distance,
        "route": report.route,
    }
    fidelity = 1.0 if report.fidelity is None else report.fidelity
    return Result(dag, summarize_gates(dag, hardware, fidelity) | accuracy_fields, hardware)

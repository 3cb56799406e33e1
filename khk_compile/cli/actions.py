"""Run a command on its input files."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from khk_compile.cli.hardware_flags import HardwareFlags
from khk_compile.cli.jobs import Job, run_job, run_jobs
from khk_compile.cli.matrix_jobs import build_block_job, build_isometry_job, build_unitary_job
from khk_compile.cli.messages import print_diagnostic, report_for_file
from khk_compile.cli.outputs import Output, build_outputs
from khk_compile.cli.reports import show_factors, show_summary
from khk_compile.cli.results import Result
from khk_compile.cli.settings import Settings
from khk_compile.cli.workers import open_executor
from khk_compile.core.options import Options, check_choice, check_positive
from khk_compile.core.verification import measure_error
from khk_compile.driver.unitaries import decompose
from khk_compile.errors import AccuracyError, InputError
from khk_compile.io.array_request import ArrayRequest
from khk_compile.io.hamiltonians import read_hamiltonian
from khk_compile.io.loading import get_source_name, load_content, to_matrix
from khk_compile.ir import FactorDAG
from khk_compile.ir.formats.diagrams import DEFAULT_MAX_ROWS, import_figures


def run_command(command: str, settings: Settings) -> int:
    """Run `command` on each input file, and return the exit status.

    A file that fails does not stop the others.
    """
    check_choice("--kind", settings.kind, ("circuit", "factors", "graph"))
    if settings.u_phase is not None:
        check_choice("--u-phase", settings.u_phase, ("qiskit", "spec"))
    if settings.placement is not None:
        check_choice("--placement", settings.placement, ("fixed", "free"))
    check_positive("--input-atol", settings.input_atol)
    option_names = [
        "effort",
        "seed",
        "method",
        "accelerator",
        "time_limit",
        "input_atol",
        "min_fidelity",
    ]
    option_names += ["atol"] * (settings.atol is not None)  # Options must see whether atol was set
    options = Options(
        **{name: getattr(settings, name) for name in option_names}, progress=sys.stderr.isatty()
    )
    flags = HardwareFlags(settings)
    outputs = zip(settings.files, build_outputs(command, settings), strict=True)
    errors: list[Exception] = []
    if command in ("decompose", "draw"):
        for file, output in outputs:
            with _collect_errors(errors):
                if command == "decompose":
                    _decompose_file(file, output, settings)
                elif output is not None:
                    _draw_file(file, output, flags, options)
        return int(bool(errors))
    with open_executor(settings.processes, settings.scheduler) as executor:
        jobs = []
        for file, output in outputs:
            with _collect_errors(errors), report_for_file(file):
                job = _read_job(command, file, flags)
                if output is not None and job.program is not None:
                    output.check_supports(job.program)
                jobs.append((get_source_name(file), job, output))
        results = run_jobs([entry[:2] for entry in jobs], options, executor, settings.explain)
        for (_, _, output), outcome in zip(jobs, results, strict=True):
            with _collect_errors(errors):
                result = _unwrap_result(outcome)
                output_fields = (
                    output.write_result(result, not settings.no_barriers) if output else {}
                )
                show_summary(result.summary | output_fields, settings)
    return int(bool(errors))


@contextmanager
def _collect_errors(errors: list[Exception]) -> Iterator[None]:
    """Print a file's error and append it to `errors`, instead of raising it."""
    try:
        yield
    except (InputError, AccuracyError) as error:
        print_diagnostic(error)
        errors.append(error)


def _read_job(command: str, file: str, flags: HardwareFlags) -> Job:
    """Read `file`, and return its validated job for `command`."""
    settings = flags.settings
    if command == "prepare":
        request = ArrayRequest(
            settings.key, is_square=False, allows_any_length=settings.pad, allows_tensors=True
        )
        return build_isometry_job(load_content(file, request), flags)
    if command == "block-encode":
        request = ArrayRequest(settings.key, is_square=False, allows_any_length=True, is_block=True)
        return build_block_job(load_content(file, request), flags)
    if command == "compile" and not isinstance(
        content := load_content(file, ArrayRequest(settings.key)), str
    ):
        return build_unitary_job(content, flags)
    from khk_compile.cli import circuit_jobs  # its parser is slow to import

    if command == "compile":
        return circuit_jobs.build_circuit_job(str(content), flags)
    hamiltonian = read_hamiltonian(file, settings.little_endian, settings.key)
    return circuit_jobs.build_evolution_job(hamiltonian, flags)


def _decompose_file(file: str, output: Output | None, settings: Settings) -> None:
    """Decompose the matrix in `file`, print its factors, and write the DAG to any `output`."""
    with report_for_file(file):
        matrix = to_matrix(load_content(file, ArrayRequest(settings.key)), settings.little_endian)
        dag = decompose(matrix, settings.method, settings.levels, input_atol=settings.input_atol)
    if output is not None:
        output.write_text([dag.to_json(), "\n"])
    show_factors(get_source_name(file), dag, measure_error(dag, matrix), settings)


def _draw_file(file: str, output: Output, flags: HardwareFlags, options: Options) -> None:
    """Draw the DAG in `file`, or the circuit or factors of its matrix, to `output`."""
    settings = flags.settings
    with report_for_file(file):
        content = load_content(file, ArrayRequest(settings.key))
        if not isinstance(content, FactorDAG) and settings.kind != "circuit":
            matrix = to_matrix(content, settings.little_endian)
            content = decompose(matrix, levels=settings.levels, input_atol=settings.input_atol)
        source = content if isinstance(content, FactorDAG) else build_unitary_job(content, flags)
    if isinstance(source, Job):
        source = _unwrap_result(run_job((get_source_name(file), source), options)).dag
    counts = ", ".join(f"{count} {name}" for name, count in source.counts.items())
    title = f"{Path(get_source_name(file)).name}: {counts or 'no gates'}"
    kind = "graph" if settings.kind == "graph" else "circuit"
    figure = source.draw(kind, title, settings.rows or DEFAULT_MAX_ROWS)
    output.write_bytes([import_figures().encode_figure(figure, output.format)])
    if output.path is not None:
        print(get_source_name(output.path))


def _unwrap_result(outcome: Result | InputError) -> Result:
    """Raise `outcome` if it is an error; otherwise warn of each fallback and return it."""
    if isinstance(outcome, InputError):
        raise outcome
    for failure in outcome.summary.get("failures", ()):
        print_diagnostic(
            f"{outcome.summary['file']}: {failure}; another method was used", "warning"
        )
    return outcome

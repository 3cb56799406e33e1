"""Choose the path and the format of each output, and write the results."""

import os
import secrets
import shutil
import sys
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from khk_compile.cli.hardware_flags import load_cirq_adapter
from khk_compile.cli.results import CALIBRATION_NOTICE, Result, substitute_ideal_gates
from khk_compile.cli.settings import Settings
from khk_compile.core.options import check_choice
from khk_compile.errors import InputError
from khk_compile.gates import NAMED_GATES
from khk_compile.io.programs.program import Program
from khk_compile.ir.formats.diagrams import import_figures
from khk_compile.utils.extras import import_optional

_CIRCUIT_FORMATS = ("qasm3", "qasm2", "cirq", "dag")
_COMMAND_FORMATS = {"decompose": ("dag",), "draw": ("svg", "png")}
# The first matching suffix selects the format. With a directory as the output, each file gets the
# first suffix of its format.
_SUFFIX_FORMATS = {
    ".qasm": "qasm3",
    ".qasm3": "qasm3",
    ".qasm2": "qasm2",
    ".cirq.json": "cirq",
    ".dag.json": "dag",
    ".json": "dag",
    ".svg": "svg",
    ".png": "png",
}


@dataclass(frozen=True)
class Output:
    """An output file, or standard output if `path` is None."""

    path: Path | None
    format: str

    def write_bytes(self, chunks: Iterable[bytes]) -> None:
        """Write `chunks`. A file is replaced atomically."""
        if self.path is not None:
            _write_atomically(self.path, chunks)
        else:
            sys.stdout.buffer.writelines(chunks)
            sys.stdout.buffer.flush()

    def write_text(self, chunks: Iterable[str]) -> None:
        """Write `chunks` in UTF-8."""
        self.write_bytes(chunk.encode() for chunk in chunks)

    def check_supports(self, program: Program) -> None:
        """Raise InputError if `program` has non-gate operations that this format cannot store."""
        if program.circuit.operations and self.format in ("dag", "cirq"):
            raise InputError(
                f"the format {self.format} stores only gates, but the circuit has measurements or"
                " other non-gate operations; write OpenQASM, with the suffix .qasm or .qasm2"
            )

    def write_result(self, result: Result, write_barriers: bool) -> dict[str, Any]:
        """Write the circuit of `result` in this format, and return the summary's output fields."""
        dag, summary, hardware, program, _ = result
        fields: dict[str, Any] = {"output": self.path and str(self.path), "format": self.format}
        if self.format == "dag":
            self.write_text([dag.to_json(), "\n"])
        elif self.format == "cirq":
            qubits = hardware.device_qubits
            circuit = load_cirq_adapter().to_circuit(
                substitute_ideal_gates(dag, hardware), qubits, for_device=qubits is not None
            )
            self.write_text([import_optional("cirq", "cirq").to_json(circuit, indent=None), "\n"])
        elif program is None:
            chunks = substitute_ideal_gates(dag, hardware).qasm_pieces(int(self.format[-1]))
            comments = _format_layout_comments(summary) if hardware.is_calibrated else []
            self.write_text(chain(chunks, (f"// {comment}\n" for comment in comments)))
        else:
            # The OpenQASM parser is slow to import.
            from khk_compile.io.programs.program_text import (
                find_unsupported_features,
                format_program,
            )

            version = int(self.format[-1])
            ideal_circuit = program.circuit.map_dags(
                lambda sub_dag: substitute_ideal_gates(sub_dag, hardware)
            )
            program = program._replace(circuit=ideal_circuit)
            comments = _format_layout_comments(summary)
            text = format_program(program, version, comments, write_barriers)
            self.write_text([text])
            if unsupported := find_unsupported_features(text, version):
                fields["unreadable_by"] = unsupported
        return fields


def _write_atomically(path: Path, chunks: Iterable[bytes]) -> None:
    """Write `chunks` to a temporary file in the same directory, and rename it to `path`."""
    if path.exists() and not path.is_file():  # a device or a pipe cannot be replaced
        with path.open("wb") as stream:
            stream.writelines(chunks)
        return
    target = path.resolve()
    temp_path = target.with_name(f".khk-{secrets.token_hex(8)}.tmp")
    try:
        with temp_path.open("xb") as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temp_path)
        temp_path.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        temp_path.unlink(missing_ok=True)


def _format_layout_comments(summary: dict[str, Any]) -> list[str]:
    """Return the device qubits and the initial and final layouts, as output file comments."""
    comments = [f"q[{k}] is {qubit}" for k, qubit in enumerate(summary.get("device_qubits", ()))]
    for name, start in summary.get("initial_map", {}).items():
        end = summary["final_map"][name]
        if (name, start) != (f"q[{end}]", end):
            comments.append(f"the source's {name} starts on q[{start}] and ends on q[{end}]")
    return comments + [f"calibrated: {CALIBRATION_NOTICE}"] * ("calibrated" in summary)


def build_outputs(command: str, settings: Settings) -> list[Output | None]:
    """Return the output of each input file, or None without -o, all validated in advance."""
    files = settings.files
    formats = _COMMAND_FORMATS.get(command, _CIRCUIT_FORMATS)
    output = "." if settings.output is None and command == "draw" else settings.output
    requested_format = settings.picture_format if command == "draw" else settings.circuit_format
    if requested_format is not None:
        check_choice("--format", requested_format, formats)
    if output is None:
        if requested_format is not None:
            raise InputError("--format needs -o; use -o - for standard output")
        return [None] * len(files)
    is_directory = output != "-" and (os.path.isdir(output) or output.endswith(("/", os.sep)))
    if len(files) > 1 and not is_directory:
        raise InputError(f"with several files, -o must be a directory, such as {output}/")
    output_format = requested_format or (
        formats[0] if is_directory or output == "-" else _infer_format(output, formats)
    )
    if output_format == "cirq":
        load_cirq_adapter()
    elif command == "draw":
        import_figures()
    if output == "-":
        return [Output(None, output_format)]
    paths = [Path(output)]
    if is_directory:
        suffix = next(suffix for suffix, name in _SUFFIX_FORMATS.items() if name == output_format)
        paths = [
            Path(output, ("stdin" if file == "-" else Path(file).stem) + suffix) for file in files
        ]
        Path(output).mkdir(parents=True, exist_ok=True)
    input_stats = _stat_inputs(settings)
    target_counts = Counter(path.resolve() for path in paths)
    for path in paths:
        if target_counts[path.resolve()] > 1:
            raise InputError(f"two input files would both be written to {path}")
        if path.is_file() and any(
            os.path.samestat(path.stat(), input_stat) for input_stat in input_stats
        ):
            raise InputError(f"{path} is an input, and would be overwritten")
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a directory")
        if not (directory := path.resolve().parent).is_dir():
            raise InputError(f"cannot write {path}: the directory {path.parent} does not exist")
        if not os.access(path if path.exists() else directory, os.W_OK):
            raise InputError(f"cannot write {path}: permission denied")
    return [Output(path, output_format) for path in paths]


def _stat_inputs(settings: Settings) -> list[os.stat_result]:
    """Return `os.stat` of each file that the command reads, standard input included."""
    names = list(settings.files)
    if settings.gate is not None and settings.gate not in NAMED_GATES:
        names.append(settings.gate)
    stats = []
    for name in names:
        with suppress(OSError, ValueError):  # the reader reports a file that is missing
            stats.append(os.stat(0 if name == "-" else name))
    return stats


def _infer_format(name: str, formats: tuple[str, ...]) -> str:
    """Return the one of `formats` that the suffix of the file `name` selects."""
    suffix_formats = {
        suffix: format_name
        for suffix, format_name in _SUFFIX_FORMATS.items()
        if format_name in formats
    }
    for suffix, format_name in suffix_formats.items():
        if name.lower().endswith(suffix):
            return format_name
    raise InputError(
        f"cannot infer the format of {name}; use a suffix from {', '.join(suffix_formats)},"
        " or give --format"
    )

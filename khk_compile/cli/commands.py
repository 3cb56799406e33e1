"""Declare the commands and their flags. Each imports the compiler only when it runs."""

from dataclasses import fields
from inspect import Parameter, Signature
from typing import Annotated, Any

import typer

from khk_compile import __version__
from khk_compile.cli.settings import Settings

_COMPILER_FLAGS = (
    "gate effort coupling device calibrated gate_error idle_cost atol min_fidelity seed time_limit"
    " little_endian accelerator processes scheduler output circuit_format as_json explain"
)

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(is_requested: bool) -> None:
    if is_requested:
        print(f"khk {__version__}")
        raise typer.Exit


@app.callback()
def handle_global_options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Compile a matrix, a state, a Hamiltonian or a circuit to a short, verified circuit."""


def _add_command(command: str, help: str, file_help: str, flag_names: str) -> None:
    """Register `command` with a file argument, and the fields `flag_names` of `Settings`."""

    def call_action(**values: Any) -> int:
        from khk_compile.cli.actions import run_command

        return run_command(command, Settings(**values))

    files_argument = typer.Argument(
        metavar="FILE...", help=f"{file_help}, or - for standard input."
    )
    flags = {field.name: field for field in fields(Settings)}
    parameters = [
        Parameter(
            name,
            Parameter.KEYWORD_ONLY,
            default=flags[name].metadata.get("option", files_argument),
            annotation=flags[name].type,
        )
        for name in ("files", *flag_names.split())
    ]
    call_action.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    app.command(command, help=help)(call_action)


_add_command(
    "compile",
    "Compile each matrix or circuit, and print its gate counts.",
    "Matrix files, circuits in OpenQASM",
    "method key input_atol from_zero measurements_only observables placement initial_map u_phase"
    f" no_barriers clean_ancillas {_COMPILER_FLAGS}",
)
_add_command(
    "prepare",
    "Compile a circuit that prepares each state or isometry.",
    "Files with a vector, orthonormal columns or the tensors of a matrix product state",
    f"normalize pad key input_atol {_COMPILER_FLAGS}",
)
_add_command(
    "block-encode",
    "Compile a circuit whose top left block is each matrix.",
    "Files with a matrix of norm at most 1",
    f"key {_COMPILER_FLAGS}",
)
_add_command(
    "evolve",
    "Compile exp(-iHt) for each Hamiltonian.",
    "Files with a Pauli sum",
    "time steps order key from_zero measurements_only observables placement initial_map"
    f" {_COMPILER_FLAGS}",
)
_add_command(
    "decompose",
    "Show the Cartan factors of each matrix. OUT gets them as DAG JSON.",
    "Matrix files",
    "levels method little_endian key input_atol output as_json",
)
_add_command(
    "draw",
    "Draw each matrix's circuit or factors. DAG JSON is drawn as it is, by default to NAME.svg.",
    "Matrix files",
    "kind gate effort coupling device atol min_fidelity seed levels rows little_endian key"
    " input_atol output picture_format",
)


@app.command("warm")
def run_warm_command() -> int:
    """Compile the inner loops now, and cache them."""
    from khk_compile.cli.cache_warmup import warm_cache

    warm_cache()
    return 0

"""Run a pass, and log its effect.

The logger "khk_compile" gets a DEBUG record for each pass that changes the DAG. The record has the
attributes `pass_name`, `dag` and `saved`, and in a whole circuit also `depth_saved`. Choices
between circuits are logged at INFO.
"""

import logging
from collections.abc import Callable

from khk_compile.core.options import Options
from khk_compile.core.pass_context import PassContext
from khk_compile.errors import InputError
from khk_compile.ir import FactorDAG, Report
from khk_compile.linalg.jit import raise_if_interrupted
from khk_compile.synthesis.estimates import count_textbook_gates, estimate_table_gates
from khk_compile.target.cost_model import Cost, CostModel

type Pass = Callable[[FactorDAG, Options], FactorDAG]

logger = logging.getLogger("khk_compile")

_EMPTY_REPORT = Report()
_INHERITED_FIELDS = ("layout", "traded", "route", "facts", "term_order")


def get_pass_name(pass_: object) -> str:
    """Return the name of a pass or a condition, for logs and error messages."""
    return str(getattr(pass_, "__name__", None) or repr(pass_))


def is_logging_enabled(options: Options, level: int = logging.DEBUG) -> bool:
    """Return whether records at `level` are logged.

    Logging is off for the blocks of a whole circuit, which would produce too many records.
    """
    return logger.isEnabledFor(level) and not (
        isinstance(options, PassContext) and options.is_block
    )


def log_choice(options: Options, message: str, *arguments: object) -> None:
    """Log a choice between circuits at INFO level; `message` is a %-format of `arguments`."""
    if is_logging_enabled(options, logging.INFO):
        logger.info(message, *arguments)


def runs_passes(pass_: Pass) -> Pass:
    """Mark `pass_` as one that only runs other passes, so that it gets no log record of its own."""
    vars(pass_)["runs_passes"] = True
    return pass_


def run_pass(pass_: Pass, dag: FactorDAG, options: Options) -> FactorDAG:
    """Return the result of `pass_` on `dag`, after checking its type and logging the change."""
    try:
        result = pass_(dag, options)
    except SystemError as error:
        raise_if_interrupted(error)
        raise
    if result is dag:
        return dag
    if not isinstance(result, FactorDAG):
        raise InputError(
            f"the pass {get_pass_name(pass_)} must return a FactorDAG, not {type(result).__name__}"
        )
    if dag.report.layout is not None:
        result = _inherit_report(dag, result)
    if is_logging_enabled(options) and not getattr(pass_, "runs_passes", False):
        _log_pass(get_pass_name(pass_), dag, result, options)
    return result


def _inherit_report(source: FactorDAG, result: FactorDAG) -> FactorDAG:
    """Return `result` with the layout, errors and methods of `source`, if the pass dropped them.

    A pass that calls `FactorDAG(...)` starts from an empty report.
    """
    source_report = source.report
    result_report = result.report
    changes = {
        name: getattr(source_report, name)
        for name in _INHERITED_FIELDS
        if getattr(result_report, name)
        == getattr(_EMPTY_REPORT, name)
        != getattr(source_report, name)
    }
    if result_report.layout is None or result_report.approximation < source_report.approximation:
        changes["approximation"] = source_report.approximation + result_report.approximation
    return result.with_report(**changes) if changes else result


def _log_pass(name: str, dag: FactorDAG, result: FactorDAG, options: Options) -> None:
    """Log the two-qubit gates that the pass `name` saved between `dag` and `result`."""
    if isinstance(options, PassContext) and options.is_whole_circuit:
        before, after = _estimate_cost(dag, options), _estimate_cost(result, options)
        remaining_count = after.gate_count
        savings = {
            "saved": before.gate_count - remaining_count,
            "depth_saved": before.depth - after.depth,
        }
        savings_text = "{saved} and a depth of {depth_saved}".format_map(savings)
    else:
        remaining_count = count_textbook_gates(result, options)
        savings = {"saved": count_textbook_gates(dag, options) - remaining_count}
        savings_text = str(savings["saved"])
    extra = {"pass_name": name, "dag": result, **savings}
    logger.debug(
        "%s: saved %s, leaves %d two-qubit gates in %r",
        name,
        savings_text,
        remaining_count,
        result,
        extra=extra,
    )


def _estimate_cost(dag: FactorDAG, options: Options) -> Cost:
    """Estimate the cost of `dag` without compiling any block.

    Compiling would fill the block cache, and so let logging change the circuit.
    """
    return CostModel(options).compute_table_cost(
        dag.table, estimate_table_gates(dag.table, options)
    )

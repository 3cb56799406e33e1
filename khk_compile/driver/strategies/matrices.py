"""The default strategy for a matrix or a state, and its fallbacks."""

from khk_compile.driver.stages import finish_circuit, run_pipeline
from khk_compile.driver.strategies import conditions as c
from khk_compile.driver.strategies.approximation import (
    build_approximation_strategy,
    may_approximate_unitary,
)
from khk_compile.driver.strategies.block_encodings import BLOCK_ENCODING_STRATEGY, is_block_encoding
from khk_compile.driver.strategies.chains import CHAIN_STRATEGY, is_chain
from khk_compile.driver.strategies.measured_gates import add_refit_candidate
from khk_compile.driver.strategies.states import STATE_STRATEGY
from khk_compile.passes import (
    Attempt,
    EachEffort,
    Fallback,
    Finish,
    OnBest,
    Switch,
    Then,
    When,
    With,
    search_templates,
    verify,
)

# Run the pipeline, rerun it without structure if that is shorter, and search from the best circuit.
_NATIVE_GATE_CANDIDATES = (
    When(c.should_run_at_effort, run_pipeline),
    When(c.is_longer_than_generic, With(c.disable_structure, run_pipeline)),
    When(c.should_search_templates, OnBest(search_templates, finish_circuit)),
)

UNITARY_STRATEGY = EachEffort(
    *_NATIVE_GATE_CANDIDATES,
    When(  # the same in CNOTs, translated to the native gate and searched once more
        c.should_try_cnots,
        With(c.use_cnot_gate, EachEffort(*_NATIVE_GATE_CANDIDATES)),
        run_pipeline,
        When(c.has_fewer_gates, Finish(search_templates, finish_circuit)),
    ),
)

BASE_STRATEGY = add_refit_candidate(Switch(When(c.is_unitary, UNITARY_STRATEGY), STATE_STRATEGY))

# A rounded matrix is first compiled with a looser `atol`. `verify` then applies the original one.
_ROUNDED_INPUT_STRATEGY = When(
    c.is_rounded, Attempt(With(c.loosen_atol_for_rounding, BASE_STRATEGY), verify)
)

_DENSE_STRATEGY = Fallback(
    When(
        may_approximate_unitary,
        build_approximation_strategy(Fallback(_ROUNDED_INPUT_STRATEGY, BASE_STRATEGY)),
        verify,
    ),
    _ROUNDED_INPUT_STRATEGY,
    Then(BASE_STRATEGY, verify),
    # These two are reached only if a method fails, which issues a `FallbackWarning`.
    When(c.uses_indirect_method, With(c.use_direct_method, BASE_STRATEGY), verify),
    When(c.is_unitary, With(c.use_closed_form, run_pipeline), verify),
)

MATRIX_STRATEGY = Switch(
    When(is_chain, CHAIN_STRATEGY),
    When(is_block_encoding, BLOCK_ENCODING_STRATEGY),
    _DENSE_STRATEGY,
)

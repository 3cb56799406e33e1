"""The options, state, budgets and checks that all stages of a compilation use.

Start with `options.py`, the settings, and `pass_context.py`, the state of one compilation, which
holds the `Goal` of `goal.py`. `efforts.py` has the work limits of each effort. `error_budget.py`
and `work_budget.py` limit the error and the work of passes. `validation.py` checks the input, and
`verification.py` the result.
"""

"""Numerical fits of a circuit to a matrix or to some of its columns.

Start with `levenberg_marquardt.py`, the one least-squares solver. It varies an `Ansatz`, such as a
`TemplateAnsatz`, to lower the residual of `column_fit.py` or `template_fit.py`. `loops.py` has the
compiled loops, and `array_algebra.py` does their work on a GPU.
"""

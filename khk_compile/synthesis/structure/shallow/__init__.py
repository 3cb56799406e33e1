"""Recovery of a shallow circuit from its matrix, one gate at a time, using light cones.

Start with `shallow_circuits.py`. docs/methods/shallow-circuits.md describes the method.
"""

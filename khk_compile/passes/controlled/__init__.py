"""The pass that decomposes controlled gates. Its methods are in `synthesis.controlled`."""

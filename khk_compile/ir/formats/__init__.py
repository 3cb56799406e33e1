"""Conversion of a DAG to JSON, OpenQASM and diagrams. `FactorDAG` has a method for each."""

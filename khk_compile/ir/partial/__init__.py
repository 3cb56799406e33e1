"""The factors that fix only part of a matrix: some columns, one state, or a top left block."""

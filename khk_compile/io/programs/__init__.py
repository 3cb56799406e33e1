"""Read OpenQASM 2 and 3 into a `Program`, and write it back. Internal.

Start at `program_reader.read_program`, which runs these modules in order:

- statements.py parses the text, with the language's reference parser.
- interpreter.py resolves names, unrolls loops and checks the size limits.
- unrolling.py expands each gate call to Blocks.
- ambiguities.py rejects a call on which Qiskit and the specification disagree.

program_text.py adds registers, measurements and conditions to the IR's writer.
"""

"""Read and write files. Internal.

`loading.load_content` and `hamiltonians.load_hamiltonian` detect the format and call its reader.
Every table is parsed by cells.py and tables.py. The package `programs` reads and writes OpenQASM
circuits.
"""

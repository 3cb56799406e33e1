"""The magic basis, in which local gates are real and exp(i(a XX + b YY + c ZZ)) is diagonal."""

import numpy as np

MAGIC = np.array([[0, 1, 1j, 0], [1j, 0, 0, 1], [1j, 0, 0, -1], [0, 1, -1j, 0]]) / np.sqrt(2)

# The eigenvalues of XX, YY and ZZ on the magic basis. The Weyl chamber has descending phases.
MAGIC_SIGNS = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [-1, 1, 1, -1]], dtype=float)

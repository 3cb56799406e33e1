"""All numerical tolerances. Unless noted, each bounds a residual that is linear in the error."""

# Input. The defect of a matrix U is max|U†U - I|.
EXACT_DEFECT = 2e-15  # up to here, projecting onto the unitaries would only add rounding
SILENT_DEFECT = 1e-6  # up to here, the nearest unitary is used without a warning
DEFAULT_INPUT_ATOL = 1e-3  # above this, the matrix is rejected
FACTOR_DEFECT = 1e-9  # the maximum defect of a factor that is user-built or read from JSON

# The error budget of a circuit, in the spectral norm.
DEFAULT_ATOL = 1e-10
ROUNDING_RESERVE = 1e-10  # the part of atol that is reserved for floating-point rounding
TWO_QUBIT_ALLOWANCE = 5e-13  # usable part of the reserve; multiplied by 4 for each extra qubit
NEGLIGIBLE = 1e-13  # a change this small counts as rounding, and is not charged
MIN_BLOCK_ATOL = 1e-11  # the atol of each matrix in a circuit, unless the circuit's atol is loose
INPUT_DISTANCE_FACTOR = 3  # a rounded input adds this multiple of its distance to the budget

# Matrix factorisations, as the largest entry of the residual.
FAST_ROUTE_RESIDUAL = 1.5e-14  # above this, a slower, more stable route factorises again
STABLE_ROUTE_RESIDUAL = 1e-11  # above this, the stable route has failed too
FIRST_ORDER_LIMIT = 1e-8  # a correction of this size is exact to rounding, as its square is 1e-16
DEFLATION = 1e-16  # an off-diagonal entry that an eigenvalue solver treats as zero
DEGENERATE_GAP = 1e-7  # eigenvalues this close are left to LAPACK, whose basis keeps more structure
JACOBI_RESIDUAL = 1e-15  # the Jacobi steps skip entries below this
PAIRING_ANGLE = 0.1  # eigenvalues this close to -1 are paired before the logarithm is taken
SUBSPACE_DEFECT = 1e-9  # the maximum distance of a building block's input from its subspace

# Moving a diagonal between two-qubit blocks.
DIAGONAL_CONDITION = 4e-3  # below this derivative, the trace formula for the angle loses digits
CHEAP_BLOCK_TRACE = 1e-9  # quadratic, so only used to estimate a block's cost

# The final check of a circuit.
PHASE_DRIFT_PER_GATE = 1e-15  # a phase error up to this is rounding, and is corrected
MISS_PROBABILITY = 1e-6  # that the randomised check accepts an error above the limit
UNIT_FIDELITY_DISTANCE = 1e-7  # a circuit this close to its target has a fidelity of 1, to rounding
KRYLOV_MARGIN = 1.05  # ten Krylov steps find a spectral norm to within this factor

# Numerical fits.
FIT_RESIDUAL = 1e-14  # times the dimension: the Frobenius error at which a fit has converged
MIN_DAMPING = 1e-14  # smaller values are lost in the rounding of the normal equations
MIN_TRUST_REGION_DAMPING = 1e-28  # the same for an SVD step, which does not square the Jacobian
SINGLE_PRECISION_DAMPING = 1e-5  # above this, the normal equations are solved in float32
TRUST_REGION_ERROR = 1e-2  # a descent that stalls below this gets trust-region refinement
REGULAR_JACOBIAN = 0.01  # the minimum singular value of a template that propagates gradients
GIMBAL_SINE = 0.01  # and the minimum sine of the middle Euler angle of its rotations

# Output.
GIMBAL_LOCK = 4e-15  # a one-qubit gate with a smaller entry has one Euler angle about Z, not two
DISCRETE_ANGLE = 1e-11  # an angle this close to a multiple of π/4 is not counted as arbitrary
MIN_PRINTED_COEFFICIENT = 5e-5  # smaller ones would print as zero

# Finding structure.
STRUCTURE_NOISE = 4e-14  # times the dimension: a residual that is rounding, and is not charged
MAX_STRUCTURE_RESIDUAL = 0.01  # with a larger ignored residual, every matrix would look structured
PREFILTER_MARGIN = 30  # a probe flags a block if it is within this many tolerances of a structure
PREFILTER_COSINE = 1e-9  # quadratic, so only used to flag a block for a linear test
BRANCH_CUT = 1e-3  # angles are cut this far from ±π, where structured phases lie
VANISHING_MONOMIAL = 1e-4  # only affects the choice among angles that are all exact
ROUNDED_INPUT_DISTANCE = 1e-13  # an input further from unitary gets an optimistic first run
OPTIMISTIC_BUDGET_FACTOR = 40  # that run's budget over the distance; the final check decides
FLAT_DIRECTION = 1e-9  # a Newton step ignores directions with a smaller relative singular value
SHORT_EVOLUTION = 3e-3  # this close to local gates, a power of the matrix is searched for a chain
MAX_MONOMIAL_NOISE = 0.05  # a larger coefficient of a diagonal is never treated as noise
MIN_CHARGE_WEIGHT = 1e-3  # a qubit with less weight in a conserved sum is excluded from it
COMMUTING_AXES = 0.3  # for a Clifford, the commutators of unit axes are 0 or near 2
MAX_COMMUTATOR_RESIDUAL = 0.05  # quadratic: axes with a larger residual are not refined
MIN_COMMUTATOR_NORM = 0.01  # smaller ones may be noise, and are not scaled up to the others

# The search for shallow circuits. These guide the search, and never bound the error of its result.
SUPPORT_NOISE = 1e-13  # a sample of a support that is smaller than this is rounding
NOISE_MARGIN = 10  # a size counts as zero within this multiple of its estimated error
MAX_EXTRACTION_ERROR = 2e-2  # a gate is not extracted if its estimated error is larger
MAX_SPLIT_RESIDUAL = 0.3  # the remainder is factorised despite this residual, and then refined
SHARPEN_DAMPING = 1e-12  # relative to the largest curvature; it fixes the gauge
MAX_SUPPORT_RESIDUAL = 5e-2  # a larger singular value of a support is never treated as zero
MAX_SNAP_DISTANCE = 1e-2  # the largest shift of a KAK coordinate to a value that saves a gate
POLISH_DAMPING = 1e-5  # a refinement starts close, and weak gates make some directions very flat
THINNING_SNAP = 1e-3  # a free block ends this close to a cheap one, as its fit is singular there
RANK_ZERO = 1e-6  # a smaller singular value adds nothing to a rank, which comes from a Gram matrix
RANK_MARGIN = 20  # nor does one within this multiple of the noise, which grows from gate to gate
WHITENING_MARGIN = 30  # parts of a support within this multiple of zero are not scaled up
CZ_WHITENING = 1e-4  # support components down to this fraction get equal weight, for CZ gates
GENERIC_WHITENING = 1e-5  # the same for generic gates
SHARPEN_WIDTHS = (  # ε of a smooth rank, in each step of a refinement
    *(0.2, 0.2, 0.1, 0.1, 0.05, 0.05, 0.02, 0.01),
    *(3e-3, 1e-3, 1e-4, 1e-5, 1e-7, 1e-9, 1e-9),
)
COARSE_WIDTHS = (1e-2, 1e-2, 3e-3, 3e-3, 1e-3, 1e-3)  # ε of a smooth rank, in single precision
FINE_WIDTHS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10)
DESCENT_DAMPING = 1e-9  # relative to the largest curvature; it fixes the gauge
EQUAL_MINIMA = 5e-3  # descents whose smooth ranks are closer have found the same gate
CLASS_WIDTH = 1e-4  # a gate this close to a cheaper class gets the cost of that class

# Native gates.
GATE_ROUNDING = 1e-14  # gates this close, in their entries or their Weyl coordinates, are the same
LOCAL_AXIS_RESIDUAL = 1e-10  # a rotation moves through a gate if it stays local to within this
SOLVED_COORDINATES = 2e-14  # where the numerical search for a two-qubit circuit stops
ACCEPTED_COORDINATES = 2e-13  # the residual that is accepted if that search stalls

# Fits to a few columns.
COLUMN_RESIDUAL = 1e-15  # times sqrt(columns × matrices): the rounding error

# Approximate circuits.
LOOSE_ATOL = 2e-9  # the smallest atol that enables the search for approximate circuits
GUESS_TOLERANCES = (0.02, 0.06, 0.15)  # the residuals that successive structure guesses ignore
FACE_PERTURBATION = 1e-7  # a block moved this far along a Weyl face must cost no more gates
LONG_KRYLOV_MARGIN = 1.005  # 32 Krylov steps find a spectral norm to within this factor
CONSERVED_RATE = 0.02  # a conserved operator's commutator is below this fraction of a typical one
NOISY_CONSERVED_RATE = 0.1  # the same for a noisy unitary
DISTINCT_CHARGES = 1e-4  # eigenvectors whose conserved charges differ by less count as degenerate
MIN_WORD_WEIGHT = 1e-8  # a word with less weight in every conserved operator is dropped
NEGLIGIBLE_TERM = 1e-11  # a coefficient or a commutator of a learnt Hamiltonian that is rounding
COMMUTING_TERMS = 1e-3  # relative; it only decides which terms share a layer of a Trotter step
MIN_WEYL_COORDINATE = 1e-4  # a smaller one gets no gate; a full term of H is scaled to 0.1

# States and isometries.
STATE_NOISE = 2e-13  # a component of a state this small is rounding, and may always be dropped
MAX_PATTERN_TOLERANCE = 1e-3  # for reading phases and Pauli words, however loose atol is
SKETCH_FLOOR = 1e-12  # singular values of a sketch below this fraction of the largest count as zero
FLAT_SPECTRUM = 1e-4  # quadratic, so only used to flag a state for a linear test
PHASE_NOISE = 4e-15  # the rounding of one phase
GRAM_TOLERANCE = 1e-6  # from here, Schmidt values may come from their squares, as that is faster
LOOSE_QUBIT_ATOL = 1e-7  # from this error per qubit, a fit may beat the two-qubit closed form

# Whole circuits.
COMMUTING_ENTRY = 2e-14  # a gate commutes with Z if no entry that flips the qubit is larger
EQUAL_BLOCKS = 5e-14  # two runs whose entries differ by no more than this share one circuit
ONE_QUBIT_ROUNDING = 2e-15  # dropping a one-qubit gate this near the identity is not charged
PAIR_ROUNDING = 2e-14  # nor is this much error in the circuit of a two-qubit block
CLIFFORD_ANGLE = 2e-14  # a rotation this close to a multiple of π/2 is read as that Clifford
CLIFFORD_DISTANCE = 1e-9  # a compiled gate further from a Clifford is not rewritten as one
SNAPPED_ANGLE = 1e-9  # as CLIFFORD_ANGLE, in a three-qubit block whose new circuit is measured
EQUAL_SCORES = 1e-9  # a beam search treats states whose scores are this close as duplicates
KEY_DECIMALS = 9  # only used for a block's cache key; a hit is then compared in full

# Hamiltonians and parameters.
IMAGINARY_NOISE = 2e-7  # a smaller imaginary part over the largest non-constant term is rounding
CONSTANT_NOISE = 1e-12  # the same, relative to the constant term
CANCELLED_COEFFICIENT = 1e-15  # a sum below this fraction of its summands' magnitudes is zero
GENERATOR_RESIDUAL = 1e-12  # between a gate at a test angle and the rotations extracted from it
TRADED_ROUNDING = 1e-4  # with gate_error alone, the atol for the rounding error of a long time
LARGE_ANGLE = 100.0  # a larger angle is reduced modulo 4π before passes add it to others
CHEBYSHEV_TAIL = 1e-17  # the series for exp(-iHt) ends where its coefficients fall below this
CLEARED_ENTRY = 1e-16  # a smaller entry of a rotation of Majorana modes never gets a gate
UNDERFLOW = 1e-30  # smaller entries are set to zero, as products of denormal numbers are slow
SIGN_RESIDUAL = 0.3  # in radians: a circuit's phase must be this near to that of ±exp(-iHt)
KRYLOV_STALL = 2e-3  # a Krylov estimate of a norm has converged if three steps raise it by less
CONVERGED_KRYLOV_MARGIN = 1.01  # and is then assumed to be within this factor
SAMPLING_MARGIN = 1.03  # the safety factor on a distance that is measured on random states
FIDELITY_MARGIN = 1.1  # and on one that is estimated from patches: for a process fidelity,
STATE_MARGIN = 1.15  # for the fidelity of a state,
OBSERVABLE_MARGIN = 1.3  # and for an expectation value
AMBIGUITY_ATOL = 1e-8  # two interpretations of an OpenQASM gate that differ by less count as equal

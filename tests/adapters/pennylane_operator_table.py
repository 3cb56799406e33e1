"""An instance of every operator class that PennyLane exports, as a function of three angles.

Wires with a string label are work wires, which start in |0⟩.
"""

import numpy as np
import pennylane as qml
import scipy.sparse

from tests.oracles import sample_haar_unitary

A, B, C = "abc"
X, Y, Z = qml.X, qml.Y, qml.Z


def tile_angles(x, *shape):
    """Return an array of this shape that repeats the angles `x`."""
    return x[np.arange(np.prod(shape)).reshape(shape) % 3]


def make_unitary(x):
    return sample_haar_unitary(2, 0) * qml.math.exp(1j * tile_angles(x, 4))


def make_state(x):
    return sample_haar_unitary(2, 0)[0] * qml.math.exp(1j * tile_angles(x, 4))


def make_hamiltonian(x):
    return qml.dot([x[0], x[1], 0.4], [Z(0) @ Z(1), X(0), Y(1)])


def apply_block(weights, wires):
    qml.RY(weights[0], wires[0])
    qml.QubitUnitary(sample_haar_unitary(2, 1), wires)


def apply_trotter_step(time, angle, wires):
    qml.RX(time * angle, wires[0])
    qml.QubitUnitary(sample_haar_unitary(2, 1), wires)


def apply_conditional(x):
    outcome = qml.measure(0)
    qml.cond(outcome, qml.CRY)(x[0], [1, 2])


def apply_with_allocation(x):
    with qml.allocate(1, restored=True) as (wire,):
        qml.CNOT([0, wire])
        qml.CRY(x[0], [wire, 1])
        qml.CNOT([0, wire])


def make_gate_builder(name):
    gate = getattr(qml, name)
    return lambda x: gate(*x[: gate.num_params], wires=range(gate.num_wires))


GATE_NAMES = """
    Hadamard PauliX PauliY PauliZ S T SX RX RY RZ PhaseShift Rot U1 U2 U3 CNOT CY CZ CH SWAP ECR
    ISWAP SISWAP PSWAP IsingXX IsingYY IsingZZ IsingXY CRX CRY CRZ CRot ControlledPhaseShift
    CPhaseShift00 CPhaseShift01 CPhaseShift10 SingleExcitation SingleExcitationPlus
    SingleExcitationMinus FermionicSWAP DoubleExcitation DoubleExcitationPlus DoubleExcitationMinus
    OrbitalRotation Toffoli CCZ CSWAP QubitSum QubitCarry
""".split()  # noqa: SIM905
MPS_TENSORS = [np.array([[0.6, 0], [0, 0.8]]), np.eye(2)]
BITS = [[0], [1]]

# Unitary operators. A key is a class name, optionally followed by a space and a variant name.
COMPILED = {name: make_gate_builder(name) for name in GATE_NAMES} | {
    "Identity": lambda x: qml.Identity([0, 1]),
    "GlobalPhase": lambda x: qml.GlobalPhase(x[0], 0),
    "MultiRZ": lambda x: qml.MultiRZ(x[0], range(3)),
    "PauliRot": lambda x: qml.PauliRot(x[0], "XIY", range(3)),
    "TmpPauliRot": lambda x: qml.ops.qubit.TmpPauliRot(x[0], "XY", range(2)),
    "PCPhase": lambda x: qml.PCPhase(x[0], 3, range(3)),
    "MultiControlledX": lambda x: qml.MultiControlledX(range(4), [1, 0, 1]),
    "IntegerComparator": lambda x: qml.IntegerComparator(2, range(3)),
    "QubitUnitary": lambda x: qml.QubitUnitary(make_unitary(x), [1, 0]),
    "ControlledQubitUnitary": lambda x: qml.ctrl(
        qml.QubitUnitary(sample_haar_unitary(1, 0), 0), 1, [0]
    ),
    "DiagonalQubitUnitary": lambda x: qml.DiagonalQubitUnitary(
        qml.math.exp(1j * tile_angles(x, 4)), [0, 1]
    ),
    "SpecialUnitary": lambda x: qml.SpecialUnitary(x, 0),
    "BlockEncode": lambda x: qml.BlockEncode(
        tile_angles(x, 2, 2) / 20 + np.diag([0.1, 0.3]), [0, 1]
    ),
    # Arithmetic on operators
    "Adjoint": lambda x: qml.adjoint(qml.ctrl(qml.RY(x[0], 2), [0, 1])),
    "Adjoint of an Evolution": lambda x: qml.adjoint(
        qml.evolve(qml.s_prod(x[0], X(0) @ Y(1)), 0.3)
    ),
    "Pow": lambda x: qml.pow(qml.IsingXY(x[0], [0, 1]), 3),
    "Pow negative": lambda x: qml.pow(qml.PSWAP(x[0], [0, 1]), -2),
    "Prod": lambda x: qml.prod(qml.RX(x[0], 0), qml.CNOT([0, 1]), qml.RY(x[1], 0)),
    "SProd": lambda x: qml.s_prod(1j, X(0) @ Y(1)),
    "Sum": lambda x: qml.sum(0.6 * X(0), 0.8 * Z(0) @ Z(1)),
    "ChangeOpBasis": lambda x: qml.change_op_basis(qml.CRX(x[0], [0, 1]), qml.RZ(x[1], 1)),
    "Controlled": lambda x: qml.ctrl(qml.prod(qml.RX(x[0], 2), qml.RZ(x[1], 2)), [0, 1]),
    "ControlledOp RX": lambda x: qml.ctrl(qml.RX(x[0], 3), range(3), [1, 0, 1]),
    "ControlledOp RY": lambda x: qml.ctrl(qml.RY(x[0], 2), [0, 1]),
    "ControlledOp RZ": lambda x: qml.ctrl(qml.RZ(x[0], 2), [0, 1], work_wires=A),
    "ControlledOp Rot": lambda x: qml.ctrl(qml.Rot(*x, 2), [0, 1]),
    "ControlledOp U3": lambda x: qml.ctrl(qml.U3(*x, 1), [0], [0]),
    "ControlledOp PhaseShift": lambda x: qml.ctrl(qml.PhaseShift(x[0], 2), [0, 1]),
    "ControlledOp GlobalPhase": lambda x: qml.ctrl(qml.GlobalPhase(x[0]), range(3)),
    "ControlledOp PauliRot": lambda x: qml.ctrl(qml.PauliRot(x[0], "YIX", [1, 2, 3]), 0),
    "ControlledOp SingleExcitation": lambda x: qml.ctrl(qml.SingleExcitation(x[0], [1, 2]), 0),
    "ControlledOp Evolution": lambda x: qml.ctrl(qml.evolve(X(1) + Z(1) @ Z(2), x[0]), 0),
    "Evolution time": lambda x: qml.evolve(X(0) + 0.5 * Z(0) @ Z(1), x[0]),
    "Evolution one term": lambda x: qml.evolve(qml.s_prod(x[0], Y(0)), 0.7),
    "Evolution commuting": lambda x: qml.evolve(
        qml.dot(x, [X(0) @ X(1), Z(0) @ Z(1), qml.Identity(0)]), 0.7
    ),
    "Evolution coefficients": lambda x: qml.evolve(make_hamiltonian(x), 0.7),
    "Evolution Hermitian": lambda x: qml.evolve(
        qml.Hermitian(np.add.outer(*[range(4)] * 2), [0, 1]), x[0]
    ),
    "Exp": lambda x: qml.exp(qml.s_prod(x[0], X(0) @ Y(1)), 1j * x[1]),
    "Exp coefficients": lambda x: qml.exp(make_hamiltonian(x), -0.7j),
    "CRX labelled": lambda x: qml.drawer.label(qml.CRX(x[0], [0, 1]), "a"),
    "CRX marked": lambda x: qml.fourier.mark(qml.CRX(x[0], [0, 1]), "a"),
    "SubroutineOp": lambda x: qml.templates.Subroutine(apply_block)(x, [0, 1]),
    # Layers and embeddings
    "AngleEmbedding": lambda x: qml.AngleEmbedding(x, range(3), "Y"),
    "IQPEmbedding": lambda x: qml.IQPEmbedding(x, range(3)),
    "QAOAEmbedding": lambda x: qml.QAOAEmbedding(x[:2], tile_angles(x, 1, 3), range(2)),
    "BasicEntanglerLayers": lambda x: qml.BasicEntanglerLayers(tile_angles(x, 1, 3), range(3)),
    "StronglyEntanglingLayers": lambda x: qml.StronglyEntanglingLayers(
        tile_angles(x, 1, 2, 3), [0, 1]
    ),
    "RandomLayers": lambda x: qml.RandomLayers(tile_angles(x, 1, 3), range(2)),
    "SimplifiedTwoDesign": lambda x: qml.SimplifiedTwoDesign(
        x[:2], tile_angles(x, 1, 1, 2), range(2)
    ),
    "GateFabric": lambda x: qml.GateFabric(
        tile_angles(x, 1, 1, 2), range(4), np.array([1, 1, 0, 0])
    ),
    "ParticleConservingU1": lambda x: qml.ParticleConservingU1(tile_angles(x, 1, 1, 2), range(2)),
    "ParticleConservingU2": lambda x: qml.ParticleConservingU2(tile_angles(x, 1, 3), range(2)),
    "MPS": lambda x: qml.MPS(range(3), 2, apply_block, 1, tile_angles(x, 2, 1)),
    "TTN": lambda x: qml.TTN(range(4), 2, apply_block, 1, tile_angles(x, 3, 1)),
    "MERA": lambda x: qml.MERA(range(4), 2, apply_block, 1, tile_angles(x, 5, 1)),
    "TwoLocalSwapNetwork": lambda x: qml.templates.TwoLocalSwapNetwork(
        range(3),
        lambda index, wires, param: (
            qml.RY(param, wires[0]) @ qml.QubitUnitary(sample_haar_unitary(2, 1), wires)
        ),
        x,
    ),
    # Chemistry and time evolution
    "FermionicSingleExcitation": lambda x: qml.FermionicSingleExcitation(x[0], wires=range(3)),
    "FermionicDoubleExcitation": lambda x: qml.FermionicDoubleExcitation(
        x[0], wires1=[0, 1], wires2=[2, 3]
    ),
    "UCCSD": lambda x: qml.UCCSD(x[:1], range(3), [[0, 1, 2]], [], np.array([1, 0, 0])),
    "AllSinglesDoubles": lambda x: qml.AllSinglesDoubles(
        x[:2], range(4), np.array([1, 1, 0, 0]), [[0, 2]], [[0, 1, 2, 3]]
    ),
    "kUpCCGSD": lambda x: qml.kUpCCGSD(
        tile_angles(x, 1, 6), range(4), init_state=np.array([1, 1, 0, 0])
    ),
    "BasisRotation": lambda x: qml.BasisRotation([0, 1], sample_haar_unitary(1, 0)),
    "ApproxTimeEvolution": lambda x: qml.ApproxTimeEvolution(make_hamiltonian(x), x[2] + 0.5, 2),
    "CommutingEvolution": lambda x: qml.CommutingEvolution(
        qml.dot(x[:2], [X(0) @ X(1), Y(0) @ Y(1)]), 0.6
    ),
    "TrotterProduct": lambda x: qml.TrotterProduct(make_hamiltonian(x), 0.6, n=2, order=2),
    "TrotterProduct grouped": lambda x: qml.TrotterProduct(
        qml.sum(qml.dot(x[:2], [X(0), X(1)]), Z(0) @ Z(1)), x[2] + 0.5
    ),
    "TrotterizedQfunc": lambda x: qml.trotterize(apply_trotter_step)(0.6, x[0], wires=[0, 1]),
    "QDrift": lambda x: qml.QDrift(make_hamiltonian([0.3, 0.5]), x[0], n=3, seed=1),
    # Subroutines
    "ArbitraryUnitary": lambda x: qml.ArbitraryUnitary(x, [0]),
    "IQP": lambda x: qml.IQP(x, 2, [[[0]], [[1]], [[0, 1]]]),
    "Permute": lambda x: qml.Permute([2, 0, 1], range(3)),
    "QFT": lambda x: qml.QFT(range(4)),
    "AQFT": lambda x: qml.AQFT(1, range(3)),
    "GroverOperator": lambda x: qml.GroverOperator(range(4)),
    "FlipSign": lambda x: qml.FlipSign([1, 0, 1], range(3)),
    "QuantumPhaseEstimation": lambda x: qml.QuantumPhaseEstimation(
        qml.RX(x[0], 2), estimation_wires=[0, 1]
    ),
    "QuantumMonteCarlo": lambda x: qml.QuantumMonteCarlo(
        np.array([0.3, 0.7]), lambda i: 0.2 + i / 2, [0, 1], [2]
    ),
    "HilbertSchmidt": lambda x: qml.HilbertSchmidt(qml.H(1), qml.RZ(x[0], 0)),
    "LocalHilbertSchmidt": lambda x: qml.LocalHilbertSchmidt(qml.CY([2, 3]), qml.CRZ(x[0], [0, 1])),
    "FABLE": lambda x: qml.FABLE(qml.math.sin(tile_angles(x, 2, 2)) / 2, range(3)),
    "Select": lambda x: qml.Select([qml.RX(x[0], 2), qml.RY(x[1], 2), X(2)], [0, 1]),
    "SelectPauliRot": lambda x: qml.SelectPauliRot(tile_angles(x, 4), [0, 1], 2, "Y"),
    "PrepSelPrep": lambda x: qml.PrepSelPrep(qml.dot(x[:2] + 2, [X(0), Z(0)]), [1]),
    "Qubitization": lambda x: qml.Qubitization(qml.dot(x[:2] + 2, [X(0), Z(0)]), [1]),
    "Reflection": lambda x: qml.Reflection(qml.H(0) @ qml.RY(x[0], 1) @ qml.H(2), x[1]),
    "AmplitudeAmplification": lambda x: qml.AmplitudeAmplification(
        qml.RY(x[0], 0) @ qml.H(1), qml.FlipSign(2, [0, 1])
    ),
    "ControlledSequence": lambda x: qml.ControlledSequence(qml.RX(x[0], 2), [0, 1]),
    "GQSP": lambda x: qml.GQSP(qml.RX(0.3, 1), tile_angles(x, 3, 2), 0),
    "QSVT": lambda x: qml.QSVT(
        qml.BlockEncode([[0.1, 0.2], [0.3, -0.4]], [0, 1]), [qml.PCPhase(a, 2, [0, 1]) for a in x]
    ),
    "QROM": lambda x: qml.QROM([[0], [1], [1], [0]], [0, 1], [2], [A]),
    "BBQRAM": lambda x: qml.BBQRAM(BITS, [0], [1], [A, B, C, "d"]),
    "HybridQRAM": lambda x: qml.HybridQRAM(BITS, [0], [1], [A, B, C, "d", "e"], k=0),
    "SelectOnlyQRAM": lambda x: qml.SelectOnlyQRAM(BITS, [0], [1]),
    "TemporaryAND": lambda x: qml.TemporaryAND([0, 1, A]),
    "PhaseAdder": lambda x: qml.PhaseAdder(3, [0, 1]),
    "Adder": lambda x: qml.Adder(3, [0, 1]),
    "SemiAdder": lambda x: qml.SemiAdder([0, 1], [2, 3], [A]),
    "OutAdder": lambda x: qml.OutAdder([0], [1], [2, 3]),
    "Multiplier": lambda x: qml.Multiplier(3, [0, 1], work_wires=[A, B]),
    "OutMultiplier": lambda x: qml.OutMultiplier([0], [1], [2, 3]),
    "ModExp": lambda x: qml.ModExp([0], [1], 1, work_wires=[A]),
    "OutPoly": lambda x: qml.OutPoly(lambda a: a * a + 1, [[0, 1]], [2, 3]),
    # State preparations
    "BasisState": lambda x: qml.BasisState(np.array([1, 0]), [A, B]),
    "BasisEmbedding": lambda x: qml.BasisEmbedding(2, [A, B]),
    "StatePrep": lambda x: qml.StatePrep(make_state(x), [A, B]),
    "AmplitudeEmbedding": lambda x: qml.AmplitudeEmbedding(x + 1, [A, B], pad_with=0),
    "MottonenStatePreparation": lambda x: qml.MottonenStatePreparation(make_state(x), [A, B]),
    "MultiplexerStatePreparation": lambda x: qml.MultiplexerStatePreparation(make_state(x), [A, B]),
    "ArbitraryStatePreparation": lambda x: qml.ArbitraryStatePreparation(tile_angles(x, 6), [A, B]),
    "CosineWindow": lambda x: qml.CosineWindow([A, B]),
    "Superposition": lambda x: qml.Superposition(
        qml.math.exp(1j * x[:2]) * np.array([0.6, 0.8]), [[1, 1], [0, 1]], [A, B], C
    ),
    "QROMStatePreparation": lambda x: qml.QROMStatePreparation(np.array([0.6, 0.8]), [A], [B, C]),
    "MPSPrep": lambda x: qml.MPSPrep(MPS_TENSORS, [A, B], [C]),
}

# Operations that are not gates, and stay in the tape.
RETAINED = {
    "Barrier": lambda x: qml.Barrier([0, 1]),
    "WireCut": lambda x: qml.WireCut(0),
    "MidMeasure": lambda x: qml.measure(0, reset=True),
    "Conditional": apply_conditional,
    "QubitDensityMatrix": lambda x: qml.QubitDensityMatrix(np.diag([0.3, 0.7]), [0]),
    "BasisStateProjector": lambda x: qml.Projector([1], 0),
    "StateVectorProjector": lambda x: qml.Projector([0.6, 0.8], 0),
    "AmplitudeDamping": lambda x: qml.AmplitudeDamping(x[0], 0),
    "GeneralizedAmplitudeDamping": lambda x: qml.GeneralizedAmplitudeDamping(x[0], x[1], 0),
    "PhaseDamping": lambda x: qml.PhaseDamping(x[0], 0),
    "DepolarizingChannel": lambda x: qml.DepolarizingChannel(x[0], 0),
    "BitFlip": lambda x: qml.BitFlip(x[0], 0),
    "PhaseFlip": lambda x: qml.PhaseFlip(x[0], 0),
    "ResetError": lambda x: qml.ResetError(x[0], 0.1, 0),
    "PauliError": lambda x: qml.PauliError("XY", x[0], [1, 0]),
    "ThermalRelaxationError": lambda x: qml.ThermalRelaxationError(x[0], 1.2, 1.0, 0.3, 0),
    "QubitChannel": lambda x: qml.QubitChannel(
        [0.6 * sample_haar_unitary(1, 0), 0.8 * sample_haar_unitary(1, 1)], 0
    ),
}

ALLOCATING = {"Allocate": apply_with_allocation, "Deallocate": apply_with_allocation}

REJECTED = {
    "Snapshot": lambda: qml.Snapshot(),
    "PauliMeasure": lambda: qml.pauli_measure("XY", [0, 1]),
    "ParametrizedEvolution": lambda: qml.evolve(qml.pulse.constant * X(0) + Z(1))([0.3], 0.5),
    "MeasureNode": lambda: qml.qcut.MeasureNode(0),
    "PrepareNode": lambda: qml.qcut.PrepareNode(0),
    "Hermitian": lambda: qml.Hermitian(np.diag([1.0, 2.0]), 0),
    "SparseHamiltonian": lambda: qml.SparseHamiltonian(scipy.sparse.csr_matrix(np.eye(2) * 2), 0),
    "LinearCombination": lambda: qml.Hamiltonian([1.0, 1.0], [X(0), Z(0)]),
    "SumOfSlatersPrep": lambda: qml.SumOfSlatersPrep(np.array([0.6, 0.8]), [0, 1], (0, 3)),
    "FirstQuantization": lambda: qml.estimator.FirstQuantization(8, 2, omega=10.0),
    "DoubleFactorization": lambda: qml.estimator.DoubleFactorization(
        np.eye(2), np.einsum("ij,kl->ijkl", np.eye(2), np.eye(2))
    ),
    # Qutrits
    **{
        name: (lambda name=name: make_gate_builder(name)([0.3]))
        for name in ("TRX", "TRY", "TRZ", "TClock", "TShift", "TAdd", "TSWAP")
    },
    "THadamard": lambda: qml.THadamard(0),
    "GellMann": lambda: qml.GellMann(0),
    "THermitian": lambda: qml.THermitian(np.eye(3), 0),
    "QutritUnitary": lambda: qml.QutritUnitary(np.eye(3), wires=0),
    "ControlledQutritUnitary": lambda: qml.ControlledQutritUnitary(
        np.eye(3), control_wires=0, wires=1
    ),
    "QutritBasisState": lambda: qml.QutritBasisState(np.array([2]), 0),
    "QutritBasisStatePreparation": lambda: qml.QutritBasisStatePreparation([2], [0]),
    "QutritChannel": lambda: qml.QutritChannel([np.eye(3)], 0),
    "QutritAmplitudeDamping": lambda: qml.QutritAmplitudeDamping(0.1, 0.1, 0.1, 0),
    "QutritDepolarizingChannel": lambda: qml.QutritDepolarizingChannel(0.1, 0),
    "TritFlip": lambda: qml.TritFlip(0.1, 0.1, 0.1, 0),
    # Continuous variables
    **{
        name: (lambda name=name: make_gate_builder(name)([0.3] * 4))
        for name in """
            Rotation Squeezing Displacement Beamsplitter TwoModeSqueezing QuadraticPhase Kerr
            ControlledAddition ControlledPhase CrossKerr CubicPhase CoherentState SqueezedState
            DisplacedSqueezedState ThermalState FockState CatState NumberOperator QuadX QuadP
            QuadOperator
        """.split()  # noqa: SIM905
    },
    "TensorN": lambda: qml.TensorN([0, 1]),
    "PolyXP": lambda: qml.PolyXP(np.ones(3), 0),
    "GaussianState": lambda: qml.GaussianState(np.eye(2), np.zeros(2), 0),
    "FockStateVector": lambda: qml.FockStateVector(np.eye(2)[0], 0),
    "FockDensityMatrix": lambda: qml.FockDensityMatrix(np.eye(2) / 2, 0),
    "FockStateProjector": lambda: qml.FockStateProjector([1], 0),
    "InterferometerUnitary": lambda: qml.InterferometerUnitary(np.eye(2), [0, 1]),
    "Interferometer": lambda: qml.Interferometer([0.1], [0.2], [0.3, 0.4], [0, 1]),
    "DisplacementEmbedding": lambda: qml.DisplacementEmbedding([0.1], [0]),
    "SqueezingEmbedding": lambda: qml.SqueezingEmbedding([0.1], [0]),
    "CVNeuralNetLayers": lambda: qml.CVNeuralNetLayers(
        *map(np.ones, qml.CVNeuralNetLayers.shape(1, 2)), [0, 1]
    ),
}

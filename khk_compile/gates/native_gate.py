"""The two-qubit gate that a circuit is written in, as a value."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce, total_ordering
from typing import Any, ClassVar

import numpy as np

from khk_compile.errors import InputError
from khk_compile.gates import monodromy, solver
from khk_compile.gates.gate_matrices import (
    check_z_commutation,
    find_free_axes,
    is_same_gate,
    validate_gate_matrix,
)
from khk_compile.gates.pair_circuits import PairCircuits, match_target
from khk_compile.gates.strength import estimate_parameters
from khk_compile.linalg.arrays import BoolArray, ComplexArray, RealArray
from khk_compile.linalg.kak import KAK, build_interaction, compute_kak
from khk_compile.tolerances import GATE_ROUNDING, NEGLIGIBLE

# The package's __init__ registers them, since the modules that define them import this one.
NAMED_GATES: dict[str, "NamedGate"] = {}

CNOT_POINT, ISWAP_POINT, SWAP_POINT = np.pi / 4 * np.tri(3)
_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")


@total_ordering
@dataclass(frozen=True, eq=False, repr=False)
class NativeGate:
    """An entangling two-qubit gate to compile to. It is immutable, hashable and picklable.

    Args:
        matrix: A 4×4 unitary. The gate's first qubit is the most significant bit.
        name: Its name in counts, drawings and OpenQASM, of letters, digits and underscores.
        origin: The framework's own object for this gate, which its adapter then emits.

    Raises:
        InputError: The matrix is not unitary, does not entangle, or is so weak that one two-qubit
            matrix could need more than 100 applications of it.

    >>> root_cz = NativeGate(np.diag([1, 1, 1, 1j]), "cs")
    >>> root_cz.cnot_cost, root_cz.swap_cost, NativeGate.of("iswap").cnot_cost
    (2, 6, 2)
    """

    matrix: ComplexArray
    name: str = "gate"
    origin: Any = None

    has_angle: ClassVar[bool] = False  # whether each application has its own angle

    def __post_init__(self) -> None:
        """Validate the matrix and the name, and reject a gate that entangles too little."""
        object.__setattr__(self, "matrix", validate_gate_matrix(self.matrix))
        if not isinstance(self.name, str) or not _IDENTIFIER.fullmatch(self.name):
            raise InputError(
                "a gate's name must be a letter followed by letters, digits or _,"
                f" got {self.name!r:.80}"
            )
        if self.generic_cost <= monodromy.MAX_APPLICATIONS:
            return
        if (
            min(_bound_distance(self.coordinates, p) for p in (np.zeros(3), SWAP_POINT))
            <= NEGLIGIBLE
        ):
            raise InputError(
                "the gate does not entangle: it is locally equivalent to the identity or SWAP"
            )
        raise InputError(
            "the gate is too weak: up to one-qubit gates it is so close to the identity or SWAP"
            f" that one two-qubit matrix could need more than {monodromy.MAX_APPLICATIONS}"
            " applications"
        )

    @staticmethod
    def of(gate: Any) -> "NativeGate":
        """Return the `NativeGate` for `gate`, which is a name, a matrix or a mapping by pair.

        For a mapping, it is the gate of median strength.
        """
        if isinstance(gate, NativeGate):
            return gate
        if isinstance(gate, str):
            if (named := NAMED_GATES.get(gate)) is None:
                names = ", ".join(map(repr, NAMED_GATES))
                raise InputError(f"gate must be one of {names}, or a 4×4 matrix, got {gate!r:.80}")
            return named
        if isinstance(gate, Mapping):
            if not gate:
                raise InputError("gate must have at least one pair, got an empty mapping")
            gates = sorted(map(NativeGate.of, gate.values()), key=lambda native: native.strength)
            return gates[(len(gates) - 1) // 2]
        matrix = validate_gate_matrix(gate)
        fixed_gates = (named for named in NAMED_GATES.values() if not named.has_angle)
        return next((g for g in fixed_gates if is_same_gate(g.matrix, matrix)), None) or NativeGate(
            matrix
        )

    @property
    def key(self) -> "GateKey":
        """The value that represents this gate in a DAG and in `Options`."""
        return self

    @cached_property
    def _identity(self) -> tuple[str, bytes, bool]:
        return self.name, self.matrix.tobytes(), isinstance(self.key, str)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, NativeGate) or self._identity != other._identity:
            return False
        origin, other_origin = self.origin, other.origin
        return origin is other_origin or (
            type(origin) is type(other_origin) and bool(origin == other_origin)
        )

    def __hash__(self) -> int:
        return hash(self._identity)

    def __lt__(self, other: "GateKey") -> bool:
        """Order gates after names, so that a DAG can sort its stacks by key."""
        return isinstance(other, NativeGate) and self._identity < other._identity

    def __reduce__(self) -> tuple[Any, ...]:
        return NativeGate, (self.matrix, self.name, self.origin)

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"<NativeGate {self.name}>"

    def build_matrices(self, angles: RealArray) -> ComplexArray:
        """Return a 4×4 matrix for each row of `angles`, which is empty unless `has_angle`."""
        return np.broadcast_to(self.matrix, (len(angles), 4, 4))

    @cached_property
    def coordinates(self) -> RealArray:
        """The Weyl coordinates (a, b, c) of the locally equivalent exp(i(a XX + b YY + c ZZ))."""
        coordinates: RealArray = compute_kak(self.matrix[None]).coordinates[0]
        coordinates.flags.writeable = False
        return coordinates

    @cached_property
    def free_axes(self) -> BoolArray:
        """Which rotations after the gate cannot commute through it, with shape (qubits, axes)."""
        return find_free_axes(self.matrix)

    @cached_property
    def commutes_with_z(self) -> tuple[bool, bool]:
        """Whether the gate commutes with Z, for each of its qubits."""
        return check_z_commutation(self.matrix)

    @cached_property
    def parameter_count(self) -> int:
        """The number of parameters that each application adds to a circuit, excluding its angle."""
        return int(self.free_axes.sum())

    @cached_property
    def strength(self) -> float:
        """The estimated number of parameters per application that a three-qubit fit can use."""
        return estimate_parameters(self.coordinates, 3)

    @cached_property
    def is_cnot_like(self) -> bool:
        """Whether the gate is locally equivalent to CNOT."""
        return not self.has_angle and self.cnot_cost == 1

    @cached_property
    def cnot_cost(self) -> int:
        """The number of applications that implement a CNOT."""
        return self.count_applications(CNOT_POINT)

    @cached_property
    def cnot_swap_cost(self) -> int:
        """The number of applications that implement a CNOT fused with a SWAP."""
        return self.count_applications(ISWAP_POINT)

    @cached_property
    def swap_cost(self) -> int:
        """The number of applications that implement a SWAP."""
        return self.count_applications(SWAP_POINT)

    @cached_property
    def generic_cost(self) -> int:
        """The number of applications that suffice for every two-qubit unitary."""
        return len(self._polytopes)

    @cached_property
    def two_cnot_cost(self) -> int:
        """The number of applications that suffice for every unitary of two CNOTs."""
        return 1 + [
            monodromy.is_covering(faces, monodromy.BASE_VERTICES) for faces in self._polytopes
        ].index(True)

    def count_applications(self, point: RealArray) -> int:
        """Return the fewest applications that reach `point` of the Weyl chamber."""
        return int(np.argmax(self.bound_errors(point[None])[0] <= NEGLIGIBLE))

    def bound_errors(self, coordinates: RealArray) -> RealArray:
        """Return error bounds for each point of `coordinates`, with shape (points, gate counts).

        Column k bounds the error of the best circuit of k applications. The last column is zero.
        """
        columns = (self._equivalent_gate or self)._list_error_columns(coordinates)
        return np.array([np.abs(coordinates).sum(axis=1), *columns]).T

    def build_circuits(self, target: KAK, count: int) -> PairCircuits:
        """Return the circuits of `count` ≥ 1 applications that are nearest to `target`."""
        if count == 1:
            return match_target(target, self.matrix)
        return self._solve_circuits(target, count)

    def find_direct_conversion(self, other: "NativeGate") -> PairCircuits | None:
        """Return a circuit for `other` with fewer rotations than `build_circuits`, or None."""
        return None

    def _list_error_columns(self, coordinates: RealArray) -> list[RealArray]:
        """Return the columns of `bound_errors` from one application on.

        A gate with a closed form overrides this and `_solve_circuits`.
        """
        columns = [
            monodromy.bound_distances(f, coordinates).min(axis=0) for f in self._polytopes[1:-1]
        ]
        return [
            _bound_distance(coordinates, self.coordinates),
            *columns,
            np.zeros(len(coordinates)),
        ]

    def _solve_circuits(self, target: KAK, count: int) -> PairCircuits:
        """Return circuits of `count` ≥ 2 applications, from an equivalent gate or the solver."""
        if self._equivalent_gate is not None:
            return self._equivalent_gate.build_circuits(target, count).substitute_gate(
                self._equivalent_circuit
            )
        points = target.coordinates
        canonical_gate = build_interaction(self.coordinates)
        faces = reduce(monodromy.multiply_polytopes, [self._polytopes[0]] * count)
        direct_distances, mirror_distances = monodromy.bound_distances(faces, points)
        target_points = np.where(
            (mirror_distances < direct_distances)[:, None],
            monodromy.mirror_coordinates(points),
            points,
        )
        inner = solver.solve_inner_layers(
            self.coordinates, target_points, count, np.minimum(direct_distances, mirror_distances)
        )
        return match_target(target, canonical_gate, inner).substitute_gate(
            match_target(compute_kak(canonical_gate[None]), self.matrix)
        )

    @cached_property
    def _polytopes(self) -> RealArray:
        return monodromy.build_polytopes(self.coordinates)

    @cached_property
    def _equivalent_gate(self) -> "NativeGate | None":
        """Another gate that has a closed form and is locally equivalent to this one, or None."""
        if self.has_closed_form:
            return None
        closed_form_gates = (
            g for g in NAMED_GATES.values() if g.has_closed_form and not g.has_angle
        )
        equivalent_gates = (
            g
            for g in closed_form_gates
            if _bound_distance(g.coordinates, self.coordinates) <= GATE_ROUNDING
        )
        return next(equivalent_gates, None)

    @cached_property
    def _equivalent_circuit(self) -> PairCircuits:
        """The circuit that implements `_equivalent_gate` with one application of this gate."""
        equivalent = self._equivalent_gate or self
        return self.find_direct_conversion(equivalent) or match_target(
            compute_kak(equivalent.matrix[None]), self.matrix
        )

    @property
    def is_numerical(self) -> bool:
        """Whether its circuits come from the solver, as no equivalent gate has a closed form."""
        return not self.has_closed_form and self._equivalent_gate is None

    @property
    def has_closed_form(self) -> bool:
        """Whether the gate has its own formulas for its circuits."""
        return type(self)._solve_circuits is not NativeGate._solve_circuits


@dataclass(frozen=True, eq=False, repr=False)
class NamedGate(NativeGate):
    """A built-in gate, whose name stays valid in all later releases."""

    qasm: str = field(default="", kw_only=True)  # its OpenQASM body on a, b; empty if standard
    label: str = field(default="", kw_only=True)  # in drawings; by default the upper-case name
    marks: tuple[str, str] | None = field(default=None, kw_only=True)  # its symbols in drawings

    def __post_init__(self) -> None:
        """Freeze the matrix without validating it, which would slow every import."""
        self.matrix.flags.writeable = False

    @property
    def key(self) -> "GateKey":
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return NativeGate.of, (self.name,)


def _bound_distance(points: RealArray, point: RealArray) -> RealArray:
    """Bound the distance, up to one-qubit gates, from each of `points` to `point`."""
    direct, mirrored = (
        np.abs(points - p).sum(axis=-1) for p in (point, monodromy.mirror_coordinates(point))
    )
    distances: RealArray = np.minimum(direct, mirrored)
    return distances


type GateKey = str | NativeGate  # a DAG stores a `NamedGate` by its name

"""Small vectors and matrices as lists of arrays, one array for each component, in any library.

XLA vectorises such lists across the batch, which it does not do for trailing axes of length 3 or
4. No product here is a matrix product of the library's, so none can run in TF32.
"""

import functools
import operator
from collections.abc import Iterable, Sequence

from quatjax._core.arrays import Array, library_of, maximum, namespace, sqrt, stop_gradient, where

Vector = list[Array]
Matrix = list[Vector]

CYCLIC = ((0, 1, 2), (1, 2, 0), (2, 0, 1))


def split(vectors: Array) -> Vector:
    return list(library_of(vectors).components(vectors))


def split_matrix(matrices: Array) -> Matrix:
    *batch, rows, columns = matrices.shape
    flat = split(matrices.reshape(*batch, rows * columns))
    return [flat[i : i + columns] for i in range(0, len(flat), columns)]


def join(vector: Sequence[Array]) -> Array:
    xp = namespace(*vector)
    return xp.stack(xp.broadcast_arrays(*vector), -1)


def join_matrix(matrix: Matrix) -> Array:
    flat = join([entry for row in matrix for entry in row])
    return flat.reshape(*flat.shape[:-1], len(matrix), len(matrix[0]))


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def dot(a: Vector, b: Vector) -> Array:
    return total(x * y for x, y in zip(a, b))


def add(a: Vector, b: Vector) -> Vector:
    return [x + y for x, y in zip(a, b)]


def subtract(a: Vector, b: Vector) -> Vector:
    return [x - y for x, y in zip(a, b)]


def scaled(vector: Vector, factor: Array | float) -> Vector:
    return [x * factor for x in vector]


def select(condition: Array, a: Sequence[Array | float], b: Sequence[Array | float]) -> Vector:
    return [where(condition, x, y) for x, y in zip(a, b)]


def sign(x: Array) -> Array:
    """+1 or -1, never 0."""
    return where(x < 0, -1, namespace(x).ones_like(x))


def normalised(vector: Vector) -> Vector:
    return scaled(vector, 1 / sqrt(dot(vector, vector)))


def direction(vector: Vector) -> Vector:
    """`normalised`, also for lengths whose squares are out of range."""
    return normalised(scaled(vector, 1 / largest_entry([stop_gradient(vector)])))


def cross(a: Vector, b: Vector) -> Vector:
    return [a[j] * b[k] - a[k] * b[j] for _, j, k in CYCLIC]


def safe_sqrt(square: Array, floor: Array | float = 0.0) -> Array:
    """A square root whose derivatives are 0 where it is at most `floor`."""
    small = square <= floor * floor
    return where(small, 0, sqrt(where(small, 1, square)))


def safe_inverse(x: Array) -> Array:
    """1 / x, and 0 with zero derivatives at 0."""
    return where(x == 0, 0, 1 / where(x == 0, 1, x))


def transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix)]


def matvec(matrix: Matrix, vector: Vector) -> Vector:
    return [dot(row, vector) for row in matrix]


def matmul(a: Matrix, b: Matrix) -> Matrix:
    return [matvec(transposed(b), row) for row in a]


def shifted(matrix: Matrix, amount: Array | float) -> Matrix:
    """matrix + amount * I."""
    return [
        [x + amount if i == j else x for j, x in enumerate(row)] for i, row in enumerate(matrix)
    ]


def outer_triangle(vector: Vector, factor: Array | None = None) -> Vector:
    """The lower triangle of factor * vector vectorᵀ."""
    rows = vector if factor is None else scaled(vector, factor)
    return [a * b for i, a in enumerate(rows) for b in vector[: i + 1]]


def symmetric(lower: Vector) -> Matrix:
    size = range(int((2 * len(lower)) ** 0.5))
    return [[lower[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in size] for i in size]


def largest_entry(matrix: Matrix) -> Array:
    return functools.reduce(maximum, (abs(x) for row in matrix for x in row))


def determinant(matrix: Matrix) -> Array:
    if len(matrix) == 1:
        return matrix[0][0]
    minors = ([row[:j] + row[j + 1 :] for row in matrix[1:]] for j in range(len(matrix)))
    return total((-1) ** j * matrix[0][j] * determinant(minor) for j, minor in enumerate(minors))


def solve_positive(matrix: Matrix, right: Vector) -> Vector:
    """Solves a positive definite system by elimination."""
    if not right:
        return []
    ratios = scaled(matrix[0][1:], 1 / matrix[0][0])
    rest = solve_positive(
        [subtract(row[1:], scaled(ratios, row[0])) for row in matrix[1:]],
        subtract(right[1:], scaled(ratios, right[0])),
    )
    first = right[0] / matrix[0][0]
    return [first - dot(ratios, rest) if rest else first, *rest]

"""Small vectors and matrices as lists of arrays, one array for each component, in any library.

XLA vectorises such lists across the batch, which it does not do for trailing axes of length 3 or
4. PyTorch would launch an operation for each component, so its lists are `Stacked`. No product here
is a matrix product of the library's, so none can run in TF32.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence

import numpy as np

from quatjax._math.arrays import (
    Array,
    as_numbers,
    fence,
    library_of,
    maximum,
    namespace,
    reciprocal,
    sqrt,
    stop_gradient,
    where,
)
from quatjax._math.stacked import Stacked, at_once, combination, row_at, spread_over, whole

Vector = list[Array]
Matrix = list[Vector]

CYCLIC = ((0, 1, 2), (1, 2, 0), (2, 0, 1))


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-1)


def split(vectors: Array) -> Vector:
    """Takes the last axis of an array apart into a list. `join` undoes that."""
    library = library_of(vectors)
    return Stacked(vectors) if library.stacks else list(library.components(vectors))


def split_matrix(matrices: Array) -> Matrix:
    *batch, rows, columns = matrices.shape
    if library_of(matrices).stacks:
        return Stacked(matrices, 2)
    return in_rows(split(matrices.reshape(*batch, rows * columns)), columns)


def in_rows(flat: Vector, columns: int) -> Matrix:
    if isinstance(flat, Stacked):
        return Stacked(flat.array.unflatten(-1, (-1, columns)), 2)
    return [flat[i : i + columns] for i in range(0, len(flat), columns)]


@at_once(1, lambda matrix: matrix.flatten(-2))
def flattened(matrix: Matrix) -> Vector:
    return [entry for row in matrix for entry in row]


def concatenated(*vectors: Vector) -> Vector:
    if not any(isinstance(vector, Stacked) for vector in vectors):
        return [entry for vector in vectors for entry in vector]
    parts = [whole(vector) if len(vector) > 1 else vector[0][..., None] for vector in vectors]
    xp = namespace(*parts)
    if all(part.ndim == 1 for part in parts):
        return Stacked(xp.concatenate(parts))
    batch = xp.broadcast_arrays(*(part[..., 0] for part in parts))[0].shape
    return Stacked(xp.concatenate([xp.broadcast_to(x, (*batch, x.shape[-1])) for x in parts], -1))


def side_by_side(*vectors: Vector) -> list[Vector]:
    """Groups vectors to be summed in one pass. Stacked ones stay apart, to spare a copy."""
    are_stacked = any(isinstance(vector, Stacked) for vector in vectors)
    return list(vectors) if are_stacked else [concatenated(*vectors)]


def gathered(components: list) -> list:
    """Returns the same vector or matrix, stacked if its library prefers that."""
    is_matrix = isinstance(components[0], list)
    if not library_of(*(components[0] if is_matrix else components)).stacks:
        return components
    return Stacked(whole(components), 1 + is_matrix)


def join(vector: Sequence[Array]) -> Array:
    return whole(vector)


def join_matrix(matrix: Matrix) -> Array:
    if isinstance(matrix, Stacked):
        return matrix.array
    flat = join(flattened(matrix))
    return flat.reshape(*flat.shape[:-1], len(matrix), len(matrix[0]))


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


@at_once(0, _dot)
def dot(a: Vector, b: Vector) -> Array:
    return total(x * y for x, y in zip(a, b))


@at_once(1, operator.add)
def add(a: Vector, b: Vector) -> Vector:
    return [x + y for x, y in zip(a, b)]


@at_once(1, operator.sub)
def subtract(a: Vector, b: Vector) -> Vector:
    return [x - y for x, y in zip(a, b)]


@at_once(1, operator.mul)
def scaled(vector: Vector, factor: Array | float) -> Vector:
    return [x * factor for x in vector]


@at_once(1, operator.truediv)
def divided(vector: Vector, divisor: Array) -> Vector:
    return scaled(vector, 1 / divisor)


def per_entry(number: Array | float) -> Array:
    """Makes a number for each item broadcast against that item's matrix."""
    return number if isinstance(number, int | float) or not number.ndim else number[..., None, None]


def scaled_matrix(matrix: Matrix, factor: Array | float) -> Matrix:
    if isinstance(matrix, Stacked):
        return Stacked(matrix.array * per_entry(factor), 2)
    return in_rows(scaled(flattened(matrix), factor), len(matrix[0]))


@at_once(2, lambda matrix, a, b: matrix - a.unsqueeze(-1) * spread_over(b, -2))
def minus_outer(matrix: Matrix, a: Vector, b: Vector) -> Matrix:
    """Computes matrix - a bᵀ."""
    return [subtract(row, scaled(b, x)) for row, x in zip(matrix, a)]


@at_once(2, lambda a, b: a.unsqueeze(-1) * spread_over(b, -2))
def outer(a: Vector, b: Vector) -> Matrix:
    return [scaled(b, x) for x in a]


def mixed(a: Vector, b: Vector, shares: Vector) -> Vector:
    return add(scaled(a, shares[0]), scaled(b, shares[1]))


@at_once(1, where)
def select(condition: Array, a: Sequence[Array | float], b: Sequence[Array | float]) -> Vector:
    return [where(condition, x, y) for x, y in zip(a, b)]


def sign(x: Array) -> Array:
    """Returns +1 or -1, and never 0."""
    return where(x < 0, -1, namespace(x).ones_like(x))


def normalized(vector: Vector) -> Vector:
    return divided(vector, sqrt(dot(vector, vector)))


def at_order_one(vector: Vector) -> Vector:
    """Rescales a vector so that its squares neither overflow nor underflow."""
    known = stop_gradient(vector)
    size = largest_entry([known]) if isinstance(vector, Stacked) else total(map(abs, known))
    return scaled(vector, library_of(size).rough_reciprocal(size))


def direction(vector: Vector) -> Vector:
    """Normalises a vector, also if the square of its length is out of range."""
    return normalized(at_order_one(vector))


def _crossed(a: Array, b: Array) -> Array:
    return (a * b.roll(-1, -1) - a.roll(-1, -1) * b).roll(-1, -1)


@at_once(1, _crossed)
def cross(a: Vector, b: Vector) -> Vector:
    return [a[j] * b[k] - a[k] * b[j] for _, j, k in CYCLIC]


def safe_sqrt(square: Array, floor: Array | float = 0.0) -> Array:
    """Takes the square root. Where that is at most `floor`, it and its derivatives are 0."""
    small = square <= floor * floor
    return where(small, 0, sqrt(where(small, 1, square)))


def safe_inverse(x: Array) -> Array:
    """Computes 1 / x. Where x is 0, the result and its derivatives are 0."""
    is_zero = x == 0
    return where(is_zero, 0, reciprocal(where(is_zero, 1, x)))


@at_once(2, lambda matrix: matrix.mT)
def transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix)]


@at_once(1, lambda matrix, vector: _dot(matrix, spread_over(vector, -2)))
def matvec(matrix: Matrix, vector: Vector) -> Vector:
    return [dot(row, vector) for row in matrix]


@at_once(1, lambda matrix, vector: combination(matrix.mT, vector))
def matvec_at_points(matrix: Matrix, vector: Vector) -> Vector:
    """Works as `matvec`, for so many vectors that PyTorch should not store all their products."""
    return matvec(matrix, vector)


@at_once(2, lambda a, b: _dot(a.unsqueeze(-2), spread_over(b.mT, -3)))
def matmul(a: Matrix, b: Matrix) -> Matrix:
    return [matvec(transposed(b), row) for row in a]


@at_once(1, lambda matrix: matrix.diagonal(0, -2, -1))
def diagonal(matrix: Matrix) -> Vector:
    return [row[i] for i, row in enumerate(matrix)]


def identity(size: int, like: Array) -> Matrix:
    library = library_of(like)
    if library.stacks:
        return Stacked(library.table(np.eye(size), like), 2)
    return [
        [library.functions.full_like(like, float(i == j)) for j in range(size)] for i in range(size)
    ]


@at_once(2, lambda matrix, entries: namespace(matrix).with_diagonal(matrix, entries))
def with_diagonal(matrix: Matrix, entries: Vector) -> Matrix:
    return [[*row[:i], entries[i], *row[i + 1 :]] for i, row in enumerate(matrix)]


@at_once(2, lambda rows: _dot(rows.unsqueeze(-2), spread_over(rows, -3)))
def gram(rows: Matrix) -> Matrix:
    """Computes rows rowsᵀ. The fence keeps XLA from rounding its two triangles differently."""
    return symmetric(fence([dot(a, b) for i, a in enumerate(rows) for b in rows[: i + 1]]))


@at_once(2, lambda m: _crossed(m.roll(-1, -2), m.roll(-2, -2)))
def symmetric_adjugate(m: Matrix) -> Matrix:
    adjugate = [list(row) for row in m]
    for i, j, k in CYCLIC:
        adjugate[i][i] = m[j][j] * m[k][k] - m[j][k] * m[j][k]
        adjugate[j][k] = adjugate[k][j] = m[i][j] * m[i][k] - m[i][i] * m[j][k]
    return adjugate


def rows_at_largest(keys: Vector, *matrices: Matrix) -> tuple[Array, list[Vector]]:
    """Returns the largest key, and each matrix's row at its place. The first of equal keys wins."""
    if isinstance(keys, Stacked):
        largest, place = keys.array.max(-1)
        return largest, [Stacked(row_at(whole(matrix), place)) for matrix in matrices]
    # The fence makes every entry of a row see the same winner.
    keys = fence(keys)
    largest, rows = keys[0], [matrix[0] for matrix in matrices]
    for i, key in enumerate(keys[1:], 1):
        rows = [select(largest < key, matrix[i], row) for matrix, row in zip(matrices, rows)]
        largest = maximum(largest, key)
    return largest, rows


def shifted(matrix: Matrix, amount: Array | float) -> Matrix:
    """Computes matrix + amount I."""
    if isinstance(matrix, Stacked):
        return Stacked(
            matrix.array + per_entry(amount) * whole(identity(len(matrix), matrix.array)), 2
        )
    return [
        [x + amount if i == j else x for j, x in enumerate(row)] for i, row in enumerate(matrix)
    ]


def outer_triangle(vector: Vector, factor: Array | None = None) -> Vector:
    """Lists the lower triangle of factor · vector vectorᵀ, row by row."""
    rows = vector if factor is None else scaled(vector, factor)
    return [a * b for i, a in enumerate(rows) for b in vector[: i + 1]]


def symmetric(lower: Vector) -> Matrix:
    """Builds the symmetric matrix that has this lower triangle."""
    size = range(int((2 * len(lower)) ** 0.5))
    return [[lower[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in size] for i in size]


@at_once(0, lambda matrix: namespace(matrix).max(abs(matrix), (-2, -1)))
def largest_entry(matrix: Matrix) -> Array:
    return functools.reduce(maximum, (abs(x) for row in matrix for x in row))


def determinant(matrix: Matrix) -> Array:
    if len(matrix) == 1:
        return matrix[0][0]
    if isinstance(matrix, Stacked) and len(matrix) == 3:
        return dot(matrix[0], cross(matrix[1], matrix[2]))
    minors = ([row[:j] + row[j + 1 :] for row in matrix[1:]] for j in range(len(matrix)))
    return total((-1) ** j * matrix[0][j] * determinant(minor) for j, minor in enumerate(minors))


def homogeneous(matrix: Matrix, translation: Vector) -> Array:
    """Joins [[matrix, translation], [0, 1]] into one array."""
    # Nothing exceeds infinity, so this is 0. A constant would not be sharded as the batch is under
    # `vmap`, and JAX could not stack it with the other entries.
    zero = as_numbers(translation[0] > math.inf, translation[0])
    rows = [[*row, shift] for row, shift in zip(matrix, translation)]
    return join_matrix([*rows, [zero] * len(rows) + [zero + 1]])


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

"""Quaternion algebra on whole arrays, once for the three libraries."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from quatjax._backends.routes import ONE_KERNEL, Route
from quatjax._checks import options, shapes
from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import Array, ArrayLike, Shape
from quatjax._modes import algebra, solve

Result = TypeVar("Result")

_QUATERNION, _VECTOR = (4,), (3,)


def shape_of_random(shape: int | Sequence[int]) -> Shape:
    lengths = shape if isinstance(shape, Sequence) else [shape]
    return *(options.count("shape", n, 0) for n in lengths), 4


def uniform(normal: Array) -> Array:
    """Makes uniformly distributed rotations from normally distributed numbers `(..., 4)`."""
    return linalg.join(quaternions.canonical(linalg.normalized(linalg.split(normal))))


class Algebra(Generic[Result]):
    """`Result` is the array type of one library, and the route leads to that library."""

    def __init__(self, route: Route, check: Callable[[dict], None] = lambda _: None) -> None:
        """`check` sees the arguments by their names, as they were given."""
        self._route, self._check = route, check

    def _run(self, kernel: Kernel[Backend], **given: tuple[ArrayLike, Shape]) -> Result:
        values, forms = zip(*given.values())
        like = self._route.first_tensor(*values)
        arrays = shapes.broadcastable(dict(zip(given, forms)), values, like)
        self._check({name: value for name, (value, form) in given.items() if form})
        return self._route.run_steps(algebra.apply, *arrays, kernel=kernel)

    def _of_matrix(self, matrix: ArrayLike, size: int) -> Result:
        like = self._route.first_tensor(matrix)
        checked = shapes.shaped("matrix", matrix, (size, size), like=like)
        self._check({"matrix": matrix})
        return self._route.run(solve.nearest, ONE_KERNEL, checked, result="quaternion")

    def multiply(self, p: ArrayLike, q: ArrayLike) -> Result:
        """The product `p q`, `(..., 4)`: the rotation q followed by p.

        >>> print(qj.quaternion.multiply([0, 1, 0, 0], [0, 0, 1, 0]))
        [0. 0. 0. 1.]
        """
        return self._run(algebra.MULTIPLY, p=(p, _QUATERNION), q=(q, _QUATERNION))

    def conjugate(self, q: ArrayLike) -> Result:
        """`(w, -x, -y, -z)`, the inverse of a unit quaternion.

        >>> print(qj.quaternion.conjugate([1, 2, 3, 4]))
        [ 1. -2. -3. -4.]
        """
        return self._run(algebra.CONJUGATE, q=(q, _QUATERNION))

    def rotate(self, q: ArrayLike, vectors: ArrayLike) -> Result:
        """Turns `(..., 3)` vectors by the rotations `(..., 4)`.

        >>> print(qj.quaternion.rotate([0, 0, 0, 1], [1, 2, 3]))
        [-1. -2.  3.]
        """
        return self._run(algebra.ROTATE, q=(q, _QUATERNION), vectors=(vectors, _VECTOR))

    def to_matrix(self, q: ArrayLike) -> Result:
        """The rotation matrices `(..., 3, 3)`, which act on column vectors.

        >>> print(qj.quaternion.to_matrix([0, 0, 0, 1]).diagonal())
        [-1. -1.  1.]
        """
        return self._run(algebra.TO_MATRIX, q=(q, _QUATERNION))

    def from_matrix(self, matrix: ArrayLike) -> Result:
        """The quaternion, with w >= 0, of the proper rotation nearest each `(..., 3, 3)` matrix.

        This is Bar-Itzhack's method, so the matrix may be noisy or a half turn.

        >>> print(qj.quaternion.from_matrix(np.diag([1.1, -0.9, -1.0])).round(3) + 0)
        [0. 1. 0. 0.]
        """
        return self._of_matrix(matrix, 3)

    def pair_to_matrix(self, pair: ArrayLike) -> Result:
        """The 4D rotation matrices `(..., 4, 4)` of x -> p x conj(q), from pairs `(..., 2, 4)`.

        >>> print(qj.quaternion.pair_to_matrix([[1, 0, 0, 0], [-1, 0, 0, 0]]).diagonal())
        [-1. -1. -1. -1.]
        """
        return self._run(algebra.PAIR_TO_MATRIX, pair=(pair, (2, 4)))

    def pair_from_matrix(self, matrix: ArrayLike) -> Result:
        """The pair `(..., 2, 4)` of the proper rotation nearest each `(..., 4, 4)` matrix.

        (p, q) and (-p, -q) are the same rotation; the one returned has p[0] >= 0.

        >>> print(qj.quaternion.pair_from_matrix(-np.eye(4)).round(3) + 0)
        [[ 1.  0.  0.  0.]
         [-1.  0.  0.  0.]]
        """
        return self._of_matrix(matrix, 4)

    def exp(self, q: ArrayLike) -> Result:
        """The exponential `(..., 4)` of quaternions `(..., 4)`, or of pure ones as `(..., 3)`.

        It turns by twice the length of the vector part; `from_rotvec` turns by that length.

        >>> print(qj.quaternion.exp([0, 0, 0, np.pi / 4]).round(3))
        [0.707 0.    0.    0.707]
        """
        checked = shapes.shaped("q", q, _QUATERNION, _VECTOR, like=self._route.first_tensor(q))
        is_pure = checked.shape[-1] == 3
        return self._run(
            algebra.EXP_OF_PURE if is_pure else algebra.EXP, q=(q, _VECTOR if is_pure else (4,))
        )

    def log(self, q: ArrayLike) -> Result:
        """The logarithm `(..., 4)`, which `exp` undoes. Its scalar part is 0 for a unit quaternion.

        >>> print(qj.quaternion.log([0, 0, 0, 1]).round(3))
        [0.    0.    0.    1.571]
        """
        return self._run(algebra.LOG, q=(q, _QUATERNION))

    def from_rotvec(self, rotvec: ArrayLike) -> Result:
        """The quaternions of `(..., 3)` rotation vectors: axis times angle in radians.

        >>> print(qj.quaternion.from_rotvec([0, 0, np.pi / 2]).round(3))
        [0.707 0.    0.    0.707]
        """
        return self._run(algebra.FROM_ROTVEC, rotvec=(rotvec, _VECTOR))

    def to_rotvec(self, q: ArrayLike) -> Result:
        """The `(..., 3)` rotation vectors: axis times an angle from 0 to π.

        >>> print(qj.quaternion.to_rotvec([1, 0, 0, 1]).round(3))
        [0.    0.    1.571]
        """
        return self._run(algebra.TO_ROTVEC, q=(q, _QUATERNION))

    def slerp(self, p: ArrayLike, q: ArrayLike, t: ArrayLike) -> Result:
        """The rotation a fraction `t` of the shorter way from p to q. `t` has the batch shape.

        >>> print(qj.quaternion.slerp([1, 0, 0, 0], [1, 0, 0, 1], 0.5).round(3))
        [0.924 0.    0.    0.383]
        """
        return self._run(algebra.SLERP, p=(p, _QUATERNION), q=(q, _QUATERNION), t=(t, ()))

    def angle(self, p: ArrayLike, q: ArrayLike = (1, 0, 0, 0), *, squared: bool = False) -> Result:
        """The angle of the rotation between p and q, from 0 to π, whatever their signs.

        `squared=True` gives the square, which unlike its root is smooth where p and q agree.

        >>> print(f"{qj.quaternion.angle([1, 0, 0, 1], [-1, 0, 0, 0]):.3f}")
        1.571
        """
        kernel = algebra.SQUARE_ANGLE if options.flag("squared", squared) else algebra.ANGLE
        return self._run(kernel, p=(p, _QUATERNION), q=(q, _QUATERNION))

    def chord(self, p: ArrayLike, q: ArrayLike = (1, 0, 0, 0), *, squared: bool = False) -> Result:
        """The smaller of ‖p - q‖ and ‖p + q‖ for the normalised quaternions, from 0 to √2.

        `squared=True` gives the square, which unlike its root is smooth where p and q agree.

        >>> print(f"{qj.quaternion.chord([1, 0, 0, 0], [0, 1, 0, 0]):.3f}")
        1.414
        """
        kernel = algebra.SQUARE_CHORD if options.flag("squared", squared) else algebra.CHORD
        return self._run(kernel, p=(p, _QUATERNION), q=(q, _QUATERNION))

    def to_xyzw(self, q: ArrayLike) -> Result:
        """Reorders `(..., 4)` to scalar last, as SciPy and RoMa store it.

        >>> print(qj.quaternion.to_xyzw([1, 2, 3, 4]))
        [2. 3. 4. 1.]
        """
        return self._run(algebra.TO_XYZW, q=(q, _QUATERNION))

    def from_xyzw(self, xyzw: ArrayLike) -> Result:
        """Reorders `(..., 4)` from scalar last to scalar first.

        >>> print(qj.quaternion.from_xyzw([2, 3, 4, 1]))
        [1. 2. 3. 4.]
        """
        return self._run(algebra.FROM_XYZW, xyzw=(xyzw, _QUATERNION))

"""The steps of the method, one at a time: cross-covariance, profile matrix and top eigenpair."""

from jax import Array

from quatjax._backends.routes import MANY_STEPS, ONE_KERNEL, TO_JAX, JobTraits
from quatjax._checks import problems, shapes
from quatjax._kernels.backend import Backend
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import ArrayLike
from quatjax._modes import fits
from quatjax._modes.solve import eigensystem

__all__ = ["cross_covariance", "eigvalsh4", "profile_matrix", "top_eigenpair"]


def _profile_matrix(_: Backend, covariance: Array) -> Array:
    return linalg.join_matrix(quaternions.profile(linalg.split_matrix(covariance)))


def _eigenvalues(backend: Backend, matrix: Array) -> Array:
    return eigensystem(backend, matrix, "values")["values"]


def _top_eigenpair(backend: Backend, matrix: Array) -> tuple[Array, Array]:
    eigen = eigensystem(backend, matrix, "values", "vector", lower=False)
    return eigen["values"][..., 0].copy(), eigen["vector"]


def cross_covariance(
    mobile: ArrayLike,
    target: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    center: bool = True,
) -> Array:
    """E = Σ w x yᵀ, `(..., D, D)`, over the points `(..., N, D)` of `mobile` and `target`.

    It is a sum, not a mean. The points are taken from their centroids unless `center=False`.

    >>> print(qj.eigen.cross_covariance([[1, 0], [-1, 0]], [[0, 1], [0, -1]]) + 0)
    [[0. 2.]
     [0. 0.]]
    """
    mode, given = problems.point_mode(mobile), {"center": center}
    sets, options = problems.alignment_problem(mobile, target, mode, weights, mask, given)
    return TO_JAX.run(fits.cross_covariance, JobTraits.of(sets), sets, options=options)


def profile_matrix(covariance: ArrayLike) -> Array:
    """The matrix M of a `(..., D, D)` cross-covariance E: `(..., 2, 2)` in 2D, else `(..., 4, 4)`.

    In 2D and 3D, tr(R(q) E) = q·M·q and M is symmetric. In 4D, tr(R(p, q) E) = p·M·q.

    >>> print(qj.eigen.profile_matrix(np.diag([3, 2, 1])).diagonal())
    [ 6.  0. -2. -4.]
    """
    checked = shapes.shaped("covariance", covariance, (2, 2), (3, 3), (4, 4))
    return TO_JAX.run(_profile_matrix, MANY_STEPS, checked)


def eigvalsh4(matrix: ArrayLike) -> Array:
    """The eigenvalues `(..., 4)`, descending, of symmetric `(..., 4, 4)` matrices.

    Of a matrix that is not symmetric, only the symmetric part counts.

    >>> print(qj.eigen.eigvalsh4(np.diag([1, 4, 2, 2])).round(3))
    [4. 2. 2. 1.]
    """
    return TO_JAX.run(_eigenvalues, ONE_KERNEL, shapes.shaped("matrix", matrix, (4, 4)))


def top_eigenpair(matrix: ArrayLike) -> tuple[Array, Array]:
    """The largest eigenvalue of symmetric `(..., 4, 4)` matrices, and its eigenvector `(..., 4)`.

    The vector has unit length and a first component that is not negative. At a repeated
    eigenvalue it is one of the eigenvectors.

    >>> value, vector = qj.eigen.top_eigenpair(np.ones((4, 4)))
    >>> print(value.round(3), vector.round(3))
    4.0 [0.5 0.5 0.5 0.5]
    """
    return TO_JAX.run(_top_eigenpair, ONE_KERNEL, shapes.shaped("matrix", matrix, (4, 4)))

"""The fits of `quatjax`, `quatjax.numpy` and `quatjax.torch`. Each checks, and then runs a job."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, Literal, TypeVar, Unpack, cast, overload

import numpy as np

from quatjax._alignment import Alignment, Field
from quatjax._analysis import backbone
from quatjax._analysis.assign import limits
from quatjax._analysis.assign.kernel import assign as assignment
from quatjax._backends.routes import ONE_KERNEL, TO_JAX, TO_NUMPY, JobTraits, Route
from quatjax._checks import assignment as assigning
from quatjax._checks import plans, problems, rounding, shapes, trajectories, weighting
from quatjax._checks.labels import with_labels
from quatjax._checks.options import choice, count, flag, for_rmsd
from quatjax._math.arrays import Array, ArrayLike, Shape, is_at_hand
from quatjax._math.operands import Results
from quatjax._modes import fits, solve
from quatjax._modes.mode import Loss, Measure, ModeOptions, Scale
from quatjax._system.progress import running_clock

PointsAndFrames = tuple[ArrayLike, ArrayLike]
# With `str` here, a type checker also accepts a mode that it only knows to be a string. With None,
# it holds the options of every call to its mode.
Typing = TypeVar("Typing")


class Fits(Generic[Field, Typing]):
    """`Field` is the array type of one library, and the route leads to that library."""

    def __init__(self, route: Route, alignment: Callable[[Results], Alignment[Field]]) -> None:
        self._route, self._alignment = route, alignment

    def _directly(
        self,
        job: str,
        mobile: Array,
        target: Array,
        weights: object,
        mask: object,
        mode: object,
        given: Mapping[str, object],
        fit: object = True,
        squared: object = False,
    ) -> Results | None:
        """A call with plain arrays and options skips the checks that its kernel makes anyway."""
        if type(mode) is not str or not (type(fit) is type(squared) is bool):
            return None
        if given:
            plan = plans.plan(job, mode, fit, squared, given)
        else:
            plan = plans.default_plan(job, mode, fit, squared)
        if plan is None:
            return None
        operands: Results = {"mobile": mobile, "target": target}
        if job == "mean":
            del operands["mobile"]
        elif plan.numbers:
            if not (type(mobile) is type(target) is tuple and len(mobile) == len(target) == 2):
                return None
            operands["mobile"], operands["mobile_frames"] = mobile
            operands["target"], operands["target_frames"] = target
        if weights is not None:
            operands["weights"] = weights
        if mask is not None:
            operands["mask"] = mask
        return self._route.directly(plan, operands)

    @overload
    def align(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        mode: Literal["2d", "3d", "4d"] = "3d",
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        center: bool = True,
        scale: Scale = False,
        reflection: bool = False,
        loss: Loss | None = None,
        loss_scale: ArrayLike | None = None,
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Alignment[Field]: ...
    @overload
    def align(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        mode: Literal["qfa"],
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        measure: Measure = "matrix",
        restarts: int = 0,
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Alignment[Field]: ...
    @overload
    def align(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        mode: Literal["qfa4d"],
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        measure: Literal["matrix", "chord"] = "matrix",
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Alignment[Field]: ...
    @overload
    def align(
        self,
        mobile: PointsAndFrames,
        target: PointsAndFrames,
        mode: Literal["combined"],
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        t: ArrayLike = 0.5,
        sigma: ArrayLike = 1.0,
        blend: Literal["eigen", "slerp"] = "eigen",
        scale: Scale = False,
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Alignment[Field]: ...
    @overload
    def align(
        self: "Fits[Field, str]",
        mobile: ArrayLike,
        target: ArrayLike,
        mode: str = "3d",
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        **options: Unpack[ModeOptions],
    ) -> Alignment[Field]: ...
    def align(
        self,
        mobile: ArrayLike | PointsAndFrames,
        target: ArrayLike | PointsAndFrames,
        mode: str = "3d",
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        **options: object,
    ) -> Alignment[Field]:
        """Finds the motion that best carries `mobile` onto `target`, for every item of a batch.

        Leading axes broadcast as in NumPy, and a shared target is not copied.

        Args:
            mobile: Points `(..., N, D)` for "2d", "3d" and "4d". Quaternions `(..., N, 4)`, scalar
                first, matrices `(..., N, 3, 3)` or a SciPy `Rotation` for "qfa". Quaternion pairs
                `(..., N, 2, 4)` or matrices `(..., N, 4, 4)` for "qfa4d". A tuple
                `(points, frames)` for "combined".
            target: The same kind of data, with the same N.
            mode: The kind of data; "qfa" is quaternion frame alignment. It is never guessed.
            weights: `(..., N)`, not negative. A weight of 2 equals a repeated point.
            mask: `(..., N)` booleans, or 0 and 1. Masked-out entries may hold anything, NaN
                included.
            center: For points: fit a translation. Otherwise rotate about the origin.
            scale: For points: fit a uniform scale factor. True gives the least-squares one, which
                noise shrinks. "symmetric" gives the ratio of the sets' root mean square radii, so
                that the fit of b to a undoes that of a to b. "combined" takes both.
            reflection: For points: allow a mirror image where it fits better.
            loss: For "3d": "huber" or "cauchy" minimises Σ w ρ(distance), with ρ as in SciPy's
                `least_squares`, from the least-squares fit on. `rmsd` covers all points.
            loss_scale: The distance beyond which a point counts less. A `loss` needs it. It
                broadcasts over the items.
            segment_ids: `(N,)` integers in any order, which split the points or frames into
                `num_segments` items of any sizes. An id outside that range marks padding.
            num_segments: By default the largest id plus one. It is needed where the ids are traced.
            measure: For frames: "matrix" or "chord", and for "qfa" also "geodesic" or "median".
            restarts: For "geodesic" and "median": the number of further starts, for widely spread
                data.
            t: For "combined": 0 fits the points alone and 1 the frames alone. It broadcasts.
            sigma: For "combined": a further weight on the frames. It broadcasts.
            blend: For "combined": "eigen" solves the blended problem; "slerp" blends the two
                solutions.

        >>> mobile = np.array([[0.0, 0, 0], [1, 0, 0], [0, 2, 0]])
        >>> target = np.array([[5.0, 0, 0], [5, 1, 0], [3, 0, 0]])
        >>> fit = qj.align(mobile, target)
        >>> print(fit.quaternion.round(3), fit.translation.round(3) + 0)
        [0.707 0.    0.    0.707] [5. 0. 0.]
        """
        route = self._route
        if fields := self._directly("align", mobile, target, weights, mask, mode, options):
            return self._alignment(fields)
        like = route.first_tensor(mobile, target, weights, mask, *options.values())
        operands, chosen = problems.alignment_problem(
            mobile, target, mode, weights, mask, options, like=like
        )
        traits = JobTraits.of(operands, chosen.mode, rounding.check_motion)
        return self._alignment(route.run(fits.align, traits, operands, options=chosen))

    @overload
    def rmsd(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        mode: Literal["2d", "3d", "4d"] = "3d",
        *,
        fit: bool = True,
        squared: bool = False,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        center: bool = True,
        scale: Scale = False,
        reflection: bool = False,
        loss: Loss | None = None,
        loss_scale: ArrayLike | None = None,
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Field: ...
    @overload
    def rmsd(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        mode: Literal["qfa"],
        *,
        fit: bool = True,
        squared: bool = False,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        measure: Measure = "matrix",
        restarts: int = 0,
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Field: ...
    @overload
    def rmsd(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        mode: Literal["qfa4d"],
        *,
        fit: bool = True,
        squared: bool = False,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        measure: Literal["matrix", "chord"] = "matrix",
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Field: ...
    @overload
    def rmsd(
        self,
        mobile: PointsAndFrames,
        target: PointsAndFrames,
        mode: Literal["combined"],
        *,
        fit: bool = True,
        squared: bool = False,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        t: ArrayLike = 0.5,
        sigma: ArrayLike = 1.0,
        blend: Literal["eigen", "slerp"] = "eigen",
        scale: Scale = False,
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Field: ...
    @overload
    def rmsd(
        self: "Fits[Field, str]",
        mobile: ArrayLike,
        target: ArrayLike,
        mode: str = "3d",
        *,
        fit: bool = True,
        squared: bool = False,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        **options: Unpack[ModeOptions],
    ) -> Field: ...
    def rmsd(
        self,
        mobile: ArrayLike | PointsAndFrames,
        target: ArrayLike | PointsAndFrames,
        mode: str = "3d",
        *,
        fit: bool = True,
        squared: bool = False,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        **options: object,
    ) -> Field:
        """Gives the RMSD that is left after the best fit, with the batch shape.

        It takes the arguments of `align`, and is faster than that where you need no motion.
        With `fit=False` it measures the data where they stand, and the mode's options have no
        effect. `squared=True` gives the mean square, which unlike its root is smooth at a perfect
        fit.

        >>> frames = np.stack([np.eye(3), np.eye(3) + [0, 3, 4]])
        >>> print(qj.rmsd(frames, frames[0]).round(3), qj.rmsd(frames, frames[0], fit=False))
        [0. 0.] [0. 5.]
        """
        if found := self._directly(
            "rmsd", mobile, target, weights, mask, mode, options, fit, squared
        ):
            return found["mean_square" if squared else "rmsd"]
        like = self._route.first_tensor(mobile, target, weights, mask, *options.values())
        operands, chosen = problems.alignment_problem(
            mobile, target, mode, weights, mask, options, like=like, range_later=True
        )
        chosen, traits = for_rmsd(chosen, fit, squared), JobTraits.of(operands, chosen.mode)
        result = self._route.run(fits.rmsd, traits, operands, options=chosen)
        weighting.require_usable_weights(operands.weights, operands.mask, result)
        return result

    @overload
    def superpose(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        mode: Literal["2d", "3d", "4d"] = "3d",
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        center: bool = True,
        scale: Scale = False,
        reflection: bool = False,
        loss: Loss | None = None,
        loss_scale: ArrayLike | None = None,
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Field: ...
    @overload
    def superpose(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        mode: Literal["qfa"],
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        measure: Measure = "matrix",
        restarts: int = 0,
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Field: ...
    @overload
    def superpose(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        mode: Literal["qfa4d"],
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        measure: Literal["matrix", "chord"] = "matrix",
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Field: ...
    @overload
    def superpose(
        self,
        mobile: PointsAndFrames,
        target: PointsAndFrames,
        mode: Literal["combined"],
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        t: ArrayLike = 0.5,
        sigma: ArrayLike = 1.0,
        blend: Literal["eigen", "slerp"] = "eigen",
        scale: Scale = False,
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> tuple[Field, Field]: ...
    @overload
    def superpose(
        self: "Fits[Field, str]",
        mobile: ArrayLike,
        target: ArrayLike,
        mode: Literal["2d", "3d", "4d", "qfa", "qfa4d"],
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        **options: Unpack[ModeOptions],
    ) -> Field: ...
    @overload
    def superpose(
        self: "Fits[Field, str]",
        mobile: ArrayLike,
        target: ArrayLike,
        mode: str = "3d",
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        **options: Unpack[ModeOptions],
    ) -> Array: ...
    def superpose(
        self,
        mobile: ArrayLike | PointsAndFrames,
        target: ArrayLike | PointsAndFrames,
        mode: str = "3d",
        *,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        **options: object,
    ) -> Field | tuple[Field, ...]:
        """Moves `mobile` onto `target`, and returns it in the form that it came in.

        It takes the arguments of `align`. Masked-out entries take no part in the fit, and move with
        the rest.

        >>> print(qj.superpose(np.eye(3) + 7, np.eye(3), mask=[True, True, True]).round(3) + 0)
        [[1. 0. 0.]
         [0. 1. 0.]
         [0. 0. 1.]]
        """
        route = self._route
        if found := self._directly("superpose", mobile, target, weights, mask, mode, options):
            return found["moved"]
        like = route.first_tensor(mobile, target, weights, mask, *options.values())
        operands, chosen = problems.alignment_problem(
            mobile, target, mode, weights, mask, options, like=like, only_moves=True
        )
        traits = JobTraits.of(operands, chosen.mode, rounding.check_moved)
        moved = route.run(fits.superpose, traits, operands, options=chosen)
        if isinstance(moved, tuple):
            return tuple(map(route.as_given, moved, cast(tuple, mobile)))
        return route.as_given(moved, mobile)

    def mean_rotation(
        self,
        frames: ArrayLike,
        mode: Literal["qfa", "qfa4d"] = "qfa",
        *,
        measure: Measure = "matrix",
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        restarts: int = 0,
        segment_ids: ArrayLike | None = None,
        num_segments: int | None = None,
    ) -> Alignment[Field]:
        """Averages each set of N frames: `rotation` is the mean, and `rmsd` the spread in radians.

        `frames` and the other arguments are as in `align`, with the identity as every mobile frame.

        >>> frames = qj.quaternion.from_rotvec([[0, 0, 0.2], [0, 0, 0.4], [0, 0, 2.0]])
        >>> median = qj.mean_rotation(frames, measure="median")
        >>> print(qj.quaternion.to_rotvec(median.quaternion).round(3))
        [0.  0.  0.4]
        """
        given: dict = {"measure": measure} | ({"restarts": restarts} if restarts else {})
        if segment_ids is not None or num_segments is not None:
            given |= {"segment_ids": segment_ids, "num_segments": num_segments}
        if fields := self._directly("mean", None, frames, weights, mask, mode, given):
            return self._alignment(fields)
        like = self._route.first_tensor(frames, weights, mask, segment_ids)
        operands, chosen = problems.mean_problem(frames, mode, weights, mask, given, like)
        return self._alignment(self._route.run(fits.align, ONE_KERNEL, operands, options=chosen))

    def nearest_rotation(self, matrix: ArrayLike) -> Field:
        """Finds the proper rotation that is closest to each `(..., D, D)` matrix.

        D is 2, 3 or 4, and the distance is the Frobenius norm.

        >>> print(qj.nearest_rotation([[0.0, -2.0], [3.0, 0.0]]).round(3) + 0)
        [[ 0. -1.]
         [ 1.  0.]]
        """
        checked = shapes.square_matrices("matrix", matrix, self._route.first_tensor(matrix))
        return self._route.run(solve.nearest, ONE_KERNEL, checked, result="rotation")

    def backbone_frames(self, n: ArrayLike, ca: ArrayLike, c: ArrayLike) -> Field:
        """Builds a frame `(..., 3, 3)` for each residue from its N, CA and C, each `(..., 3)`.

        The columns are the axes: x points from C-alpha to C, y lies in the three atoms' plane on
        the side of N, and z is their cross product. Three atoms on a line give NaN.

        >>> frame = qj.trajectory.backbone_frames([-1, 1, 0], [0, 0, 0], [2, 0, 0])
        >>> print(frame.diagonal().round(3))
        [1. 1. 1.]
        """
        forms: dict[str, Shape] = dict.fromkeys(("n", "ca", "c"), (3,))
        atoms = shapes.broadcastable(forms, (n, ca, c), self._route.first_tensor(n, ca, c))
        traits = JobTraits(True, [x for x in atoms if x.ndim > 1])
        return self._route.run(backbone.backbone_frames, traits, *atoms)

    def pairwise_rmsd(
        self,
        a: ArrayLike,
        b: ArrayLike | None = None,
        *,
        fit: bool = True,
        squared: bool = False,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> Field:
        """Fits every frame of `a` to every frame of `b`, and gives the table of their RMSDs.

        Both have the shape `(frames, N, 3)`, and the table is `(len(a), len(b))`. `weights` and
        `mask` are `(N,)`. Without `b`, `a` is compared with itself in half the time, and the
        diagonal is 0. With `fit=False` the frames are measured where they stand. `squared=True`
        gives the mean squares, which unlike their roots are smooth where two frames agree.

        >>> print(qj.pairwise_rmsd([[[0.0, 0, 0], [1, 0, 0]], [[0, 0, 0], [0, 3, 0]]]).round(3))
        [[0. 1.]
         [1. 0.]]
        """
        like = self._route.first_tensor(a, b, weights, mask)
        sets = trajectories.pairwise(a, b, weights, mask, like)
        job = fits.pairwise_rmsd if flag("fit", fit) else fits.pairwise_deviation
        return self._route.run(job, JobTraits.of(sets), sets, squared=flag("squared", squared))

    def assign(
        self,
        mobile: ArrayLike,
        target: ArrayLike,
        labels: ArrayLike | Sequence[str] | None = None,
        *,
        target_labels: ArrayLike | Sequence[str] | None = None,
        block: int = 1,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        mobile_mask: ArrayLike | None = None,
        fit: bool = True,
        reflection: bool = False,
        search: Literal["global", "local"] = "global",
    ) -> Field:
        """The order `(..., N)` of `mobile` with the least RMSD from `target` that a search finds.

        Target point i goes with `mobile[order[i]]`. Gather the points in that order, and then fit
        or differentiate as usual. With at most 5,040 possible orders, or with `fit=False`, the
        result is exact. It is deterministic, and a bad item keeps its order. The search runs on the
        host, also under `jit`, `vmap` and torch.compile, and takes at most 4,096 points or blocks.

        Args:
            mobile: `(..., M, 3)`, with M >= N. Batches broadcast, so `assign(a[:, None], b[None])`
                pairs all sets. With M > N, the result names the points that were chosen.
            target: `(..., N, 3)`.
            labels: `(..., M)` integers, or `(M,)` strings such as elements. Only points with equal
                labels are paired.
            target_labels: The target's, if they differ from `labels`.
            block: The points come in blocks of so many, which change places whole, as identical
                chains or waters do. Blocks are alike where their labels are.
            weights: `(..., N)`. They go with the target's points.
            mask: `(..., N)`, the target's points that count. Without `mobile_mask`, and with M = N,
                a wholly masked block is padding: it keeps its place, and takes no part on either
                side.
            mobile_mask: `(..., M)`, the mobile points that exist. It travels with them. A pair
                counts where both points exist, and a wholly masked mobile block is taken only where
                no other is left.
            fit: With `False`, the points are paired where they lie.
            reflection: Whether the fit may mirror.
            search: "local" descends from the present orientation. "global" starts from many
                rotations, and is never worse than "local" or than the given order. If the sides
                differ in their numbers of single points, it takes at most 64.

        >>> target = np.random.default_rng(0).normal(size=(30, 3))
        >>> mobile = target[::-1] * [-1, -1, 1]
        >>> order = qj.assign(mobile, target)
        >>> print(order[:3], qj.rmsd(mobile[order], target).round(3))
        [29 28 27] 0.0
        """
        route = self._route
        like = route.first_tensor(mobile, target, weights, mask, mobile_mask, labels, target_labels)
        sets = assigning.two_sets(mobile, target, weights, mask, mobile_mask, like)
        block, lengths = count("block", block, 1), [sets[x].shape[-2] for x in ("mobile", "target")]
        for length in lengths:
            limits.require_feasible(length, block)
        partial = mobile_mask is not None or bool(lengths[0] != lengths[1])
        sets = with_labels(sets, labels, target_labels, block, partial, like)
        choices: dict = {
            "block": block,
            "fit": flag("fit", fit),
            "mirror": flag("reflection", reflection),
            "partial": partial,
        }
        if reflection and not fit:
            raise TypeError("reflection=True is part of a fit, which fit=False leaves out")
        choices["local"] = choice("search", search, ("global", "local")) == "local"
        if not partial:
            assigning.warn_of_masked_blocks(sets, block)
        elif block == 1 and fit and not choices["local"]:
            assigning.require_few_spare_points(sets, limits.MOST_SPARE_POINTS)
        is_long = is_at_hand(sets.mobile) and lengths[0] // block > limits.QUICK_BLOCKS
        with running_clock("search") if is_long else contextlib.nullcontext():
            if route is TO_NUMPY:
                # Even without the native kernels, this search has no use for JAX.
                return route.run_steps(assignment, sets, **choices)
            index_type = np.int32 if route is TO_JAX else np.int64
            traits = ONE_KERNEL if partial else JobTraits.of(sets)
            return route.run(assignment, traits, sets, **choices, index_type=index_type)

"""Runs one case, and holds it to NumPy input in float64 and to finite differences of that.

Other tests hold those float64 values to the SVD, to SciPy and to mpmath.
"""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import quatjax as qj
from tests.table import samples
from tests.table.claims import claim_of
from tests.table.entries import ENTRIES
from tests.table.samples import OF_A_RUN, RIGID_COPY, TIES, is_real

# These results have no derivative, or none in both libraries.
CONSTANT = ("gap", "valid", "reflected")
_STEP, _SECOND_STEP = 1e-6, 1e-4
# Finite differences have fewer digits than float64.
TOLERANCES = {"float64": 1e-7, "float32": 3e-5, "float16": 1e-3, "bfloat16": 8e-3}
# Map coordinates in centimetres are too large for float32.
_FAR = [45_807_460, 542_938_020, 0]


def widened(arrays):
    return {name: np.float64(x) if is_real(x) else x for name, x in arrays.items()}


def reference(entry, arrays):
    with jax.enable_x64(True):
        return {name: np.asarray(x) for name, x in entry(qj.numpy, **widened(arrays)).items()}


def _moved(arrays, *steps):
    wide = widened(arrays)
    for size, direction in steps:
        wide |= {name: wide[name] + size * x for name, x in widened(direction).items()}
    return wide


def differences(entry, arrays, direction, constant=CONSTANT):
    """Returns the slope of each floating result along `direction`, which moves some arrays."""
    ahead, behind = (reference(entry, _moved(arrays, (h, direction))) for h in (_STEP, -_STEP))
    moving = [name for name, x in ahead.items() if is_real(x) and name not in constant]
    return {name: (ahead[name] - behind[name]) / (2 * _STEP) for name in moving}


def assert_close(found, right, name="", tolerance=None):
    assert found.shape == right.shape, name
    if not is_real(right):
        return assert_array_equal(found, right, name)
    tolerance = tolerance or (1e-12 if found.dtype == np.float64 else TOLERANCES[found.dtype.name])
    size = max(1, np.abs(right[np.isfinite(right)]).max(initial=0))
    assert_allclose(np.float64(found), right, 0, tolerance * size, err_msg=name)


def _arrays_of(case, entry):
    if case.dtype == "int32":
        arrays = samples.sample(entry, "float32", 6, 48 if "ids" in entry.arrays else 8)
        # Without a centre, the offset itself would be fitted.
        far = (
            _FAR if entry.options.get("center", True) and not entry.function.startswith("sc") else 0
        )
        arrays |= {
            name: np.int32(np.round((20 if far else 2) * arrays[name]) + far) for name in ("x", "y")
        }
        arrays |= {"mask": np.ones_like(arrays["mask"])} if "mask" in arrays else {}
    else:
        arrays = samples.hard_sample(entry, case.dtype)
    if case.form == "float32 weights":
        arrays |= {k: np.float32(x) for k, x in arrays.items() if k in ("w", "masses")}
    elif case.form == "broadcast":
        arrays = {name: x[:, None] for name, x in arrays.items()}
        arrays[entry.arrays[0]] = arrays[entry.arrays[0]].repeat(2, 1)
    elif case.form == "single":
        arrays = {name: x[samples.MASKED_NAN, ...] for name, x in arrays.items()}
    elif case.form == "empty":
        arrays = {name: x[:0] for name, x in arrays.items()}
    return arrays


def _in_another_byte_order(x):
    """Integers get a type that spells out this machine's order, and floats the opposite order."""
    if x.dtype.name == "bfloat16":
        return np.float32(x)
    swapped = x.dtype.newbyteorder()
    return x.astype(swapped if is_real(x) else swapped.newbyteorder())


class Check:
    def __init__(self, case, library):
        self.case, self.library, self.entry = case, library, ENTRIES[case.name]
        self.rng, self.arrays = np.random.default_rng(1), _arrays_of(case, self.entry)
        self.right = reference(self.entry, self.arrays)
        self.has_hard_items = not OF_A_RUN & {*self.arrays} and case.form not in ("single", "empty")
        self.has_hard_items &= case.dtype != "int32"
        self.signs = {k: self._signs_for(x, k) for k, x in self.arrays.items() if k in ("q", "q4")}
        if case.form != "other signs":
            self.signs = {}
        flipped = self.arrays | {k: self.arrays[k] * x for k, x in self.signs.items()}
        own = self.entry.arrays[:1] if case.form == "beside NumPy" else self.entry.arrays
        self.beside = {name: x for name, x in flipped.items() if name not in own}
        # torch.compile turns NumPy arrays into tensors, which have no byte order.
        if (case.library, case.transform) != ("torch", "compiled"):
            self.beside = {name: _in_another_byte_order(x) for name, x in self.beside.items()}
        self.given = library.put({name: flipped[name] for name in own})
        self.moving = [name for name in own if is_real(self.arrays[name])]

    def _signs_for(self, x, name):
        """Both quaternions of a 4D pair change their signs together."""
        axes = 1 if name == "q" else 2
        return self.rng.choice([-1, 1], x.shape[:-axes] + (1,) * axes).astype(x.dtype)

    def function(self, given):
        return self.entry(self.library.api, **given, **self.beside)

    def _check_type(self, name, found):
        if not is_real(found):
            return
        is_far = self.case.dtype == "int32" and self.arrays["x"].max(initial=0) > 2**24
        is_wide = self.case.dtype == "float64" or is_far
        is_moved = "superpose" in self.entry.function or "apply" in self.entry.function
        # Frames that came as a NumPy array have no type of PyTorch's to keep.
        is_moved &= not (name == "frames" and "p" in self.beside)
        stays_half = is_moved and self.case.library == "torch" and "16" in self.case.dtype
        expected = "float64" if is_wide else self.case.dtype if stays_half else "float32"
        assert found.dtype.name == expected, name

    def _is_unique_at_a_tie(self, name):
        return (
            name in ("rmsd", "valid")
            or self.entry.function.endswith("rmsd")
            or (name == "score" and self.entry.options.get("blend") != "slerp")
        )

    def values(self):
        found = self.library.get(self.library.values(self.function, self.given))
        for name, right in self.right.items():
            self._check_type(name, found[name])
            if not self.has_hard_items:
                # Far from the origin, the contract's bounds grow with the distance.
                assert_close(
                    found[name],
                    right,
                    name,
                    1e-6 if self.case.dtype == "int32" and found[name].itemsize == 8 else None,
                )
                continue
            assert_close(*(np.delete(x, TIES, 0) for x in (found[name], right)), name)
            if self._is_unique_at_a_tie(name):
                # At a tie the contract bounds only the square of the RMSD.
                root = TOLERANCES[found[name].dtype.name] ** 0.5 if is_real(right) else None
                assert_close(found[name][TIES], right[TIES], name, root)
        self._check_the_rigid_copy(found)

    def _check_the_rigid_copy(self, found):
        """Frames settle the turn about the line, so their fit of an exact copy must be exact."""
        entry, is_half = self.entry, "16" in self.case.dtype
        is_a_fit = entry.function in ("align", "rmsd") and entry.options.get("fit", True)
        if (
            is_a_fit
            and entry.mode in ("qfa", "qfa4d", "combined")
            and self.has_hard_items
            and not is_half
        ):
            bound = 64 * np.finfo(self.case.dtype).eps * 4
            assert np.abs(found.get("rmsd", found.get("result"))[RIGID_COPY]).max() <= bound
            if "rotation" in found and "q" in self.arrays:
                frames = qj.numpy.align(
                    *(self.arrays.get(x, self.arrays.get("a")) for x in "pq"), "qfa"
                )
                right = (
                    frames.rotation[..., None, :, :] if "ids" in self.arrays else frames.rotation
                )
                error = found["rotation"][RIGID_COPY] - right[RIGID_COPY]
                assert np.abs(error).max() <= 16 * bound

    def _direction(self):
        """It moves only the items that have derivatives, by numbers that every type holds."""
        direction = {k: self.rng.integers(-8, 9, self.arrays[k].shape) / 8 for k in self.moving}
        for x in direction.values() if self.has_hard_items else ():
            x[2:] = 0
        if self.has_hard_items and "mask" in self.arrays:
            # A large step behind the mask shows a derivative that divides by a matrix's size.
            for name in direction.keys() & {"a", "b", "a4", "b4"}:
                direction[name][samples.MASKED_ZEROS, ..., -1, :, :] *= 64
        return direction

    def _flipped(self, direction):
        return {k: x * np.float64(self.signs.get(k, 1)) for k, x in direction.items()}

    def _loss(self, names):
        """Returns a loss of the named results for any library. It leaves out their NaN."""
        factors = {name: self.rng.integers(-8, 9, self.right[name].shape) / 8 for name in names}
        counts = {name: np.isfinite(self.right[name]) for name in names}

        def loss(results, library=self.library):
            total = 0
            for name in names:
                x = (library.where if library else np.where)(counts[name], results[name], 0)
                bar = factors[name] if library is None else self._like(x, factors[name])
                total = total + (bar * x * (1 + x / 4)).sum()
            return total

        return loss

    def _like(self, result, array):
        return (
            result.new_tensor(array) if self.case.library == "torch" else array.astype(result.dtype)
        )

    def _assert_slope(self, found, direction, slope, factor=1):
        """`found` is a gradient. It must be finite everywhere, and right along the direction."""
        found = self.library.get(found)
        for name, x in found.items():
            assert x.dtype == self.arrays[name].dtype and x.shape == self.arrays[name].shape, name
            # In half precision a tie is only near, and the true gradient there may overflow.
            is_near = "16" in self.case.dtype and self.has_hard_items
            assert np.isfinite(np.float64(np.delete(x, TIES, 0) if is_near else x)).all(), name
        moved = {
            k: np.float64(found[k])[x != 0] * x[x != 0] for k, x in self._flipped(direction).items()
        }
        size = max(1, np.linalg.norm(np.concatenate([*moved.values()])))
        tolerance = max(TOLERANCES[self.arrays[name].dtype.name] for name in self.moving)
        tolerance = max(4 * tolerance, 1e-5 * (factor > 1)) * factor
        assert sum(x.sum() for x in moved.values()) == pytest.approx(slope, abs=tolerance * size)

    def _floating(self):
        return [name for name, x in self.right.items() if is_real(x) and name not in CONSTANT]

    def gradients(self):
        names = self._floating()
        if self.entry.function.startswith("scores"):
            # The fit of a score is held still.
            names = names[:1]
        elif self.case.transform == "functional grad":
            # The cotangents of the other results are then left out of the kernel.
            names = [name for name in names if self.rng.random() < 0.5] or names[:1]
        if not names:
            return self.values()
        loss = self._loss(names)
        found = self.library.gradients(self.function, self.given, self.moving, loss)
        if not claim_of(self.entry).orders[self.case.library]:
            assert not any(x.any() for x in self.library.get(found).values())
            return
        for direction in (self._direction(), self._direction()):
            ahead, behind = (
                loss(reference(self.entry, _moved(self.arrays, (h, direction))), None)
                for h in (_STEP, -_STEP)
            )
            self._assert_slope(found, direction, (ahead - behind) / (2 * _STEP))

    def tangents(self):
        direction = self._direction()
        found = self.library.tangents(self.function, self.given, self._flipped(direction))
        constant = CONSTANT[1:] if self.case.library == "jax" else CONSTANT
        constant += ("frames",) * self.entry.function.startswith("scores")
        for name, slope in differences(self.entry, self.arrays, direction, constant).items():
            (tangent,), counts = self.library.get({name: found[name]}).values(), np.isfinite(slope)
            tolerance = 4 * max(
                TOLERANCES[x.dtype.name] for x in (tangent, self.arrays[self.moving[0]])
            )
            if self.entry.function.startswith("scores"):
                # The derivative holds the fit still, and the search stops just short of the best.
                tolerance = max(tolerance, 1e-5)
            assert_close(tangent[counts], slope[counts], name, tolerance)

    def curvature(self):
        loss, first, second = self._loss(self._floating()), self._direction(), self._direction()
        found = self.library.curvature(self.function, self.given, self._flipped(first), loss)

        def at(a, b):
            return loss(reference(self.entry, _moved(self.arrays, (a, first), (b, second))), None)

        def mixed(h):
            return (at(h, h) - at(h, -h) - at(-h, h) + at(-h, -h)) / (4 * h**2)

        # Richardson's extrapolation takes out the error of the step, which is large for a median.
        slope = (4 * mixed(_SECOND_STEP) - mixed(2 * _SECOND_STEP)) / 3
        self._assert_slope(found, second, slope, factor=4)

    def refuses_masked_arrays(self):
        first = self.entry.arrays[0]
        hidden = [np.ma.masked_invalid(np.float64(x)) for x in self.arrays[first]]
        with pytest.raises(TypeError, match="masked array"):
            self.function(self.given | {first: hidden})


def run(case, library):
    with jax.enable_x64(case.dtype in ("float64", "int32")):
        check = Check(case, library)
        before = library.get(check.given)
        if case.form == "masked arrays":
            check.refuses_masked_arrays()
        elif case.transform == "forward":
            check.tangents()
        else:
            (check.values, check.gradients, check.curvature)[case.order]()
    library.check_untouched(check.given)
    for name, x in library.get(check.given).items():
        assert x.tobytes() == before[name].tobytes(), f"{name} was changed"

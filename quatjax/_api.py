"""The public functions that give JAX arrays. Pickles of them name this module."""

from jax import Array

from quatjax._alignment import Alignment
from quatjax._backends.routes import TO_JAX
from quatjax._signatures.fits import Fits
from quatjax._signatures.publishing import Publisher

_FITS, _publish = Fits[Array, None](TO_JAX, lambda fields: Alignment(**fields)), Publisher(__name__)
align = _publish(_FITS.align)
rmsd = _publish(_FITS.rmsd)
superpose = _publish(_FITS.superpose)
mean_rotation = _publish(_FITS.mean_rotation)
nearest_rotation = _publish(_FITS.nearest_rotation)
pairwise_rmsd = _publish(_FITS.pairwise_rmsd)
assign = _publish(_FITS.assign)

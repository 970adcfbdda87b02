"""Factorisations of shift * M + A for general sparse matrices."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

Solve = Callable[[np.ndarray], np.ndarray]

MAX_BAND = 48  # beyond this half-width, a fill-reducing ordering beats LAPACK's banded elimination


def factorise_pencil(matrix: sp.csr_array, mass: sp.csr_array | None, shift: complex) -> Solve:
    """Return the solver of (shift * mass + matrix) u = b. No mass matrix means the identity."""
    n = matrix.shape[0]
    parts = [(matrix, 1.0)] + ([] if mass is None else [(mass, shift)])
    gaps = [np.repeat(np.arange(n), np.diff(part.indptr)) - part.indices for part, _ in parts]
    width = max(int(np.abs(gap).max(initial=0)) for gap in gaps)
    if width > MAX_BAND:
        whole = matrix + shift * (sp.eye_array(n, format="csr") if mass is None else mass)
        # The pattern is symmetric or nearly so, and the diagonal is a safe pivot unless it is tiny.
        options = {"SymmetricMode": True}
        try:
            return splu(whole.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options).solve
        except RuntimeError as error:
            raise FloatingPointError("the matrix of a time step is singular") from error

    height = 3 * width + 1
    band = np.zeros(n * height, type(shift * 1.0))
    for (part, scale), gap in zip(parts, gaps, strict=True):
        band += scale * np.bincount(part.indices * np.int64(height) + gap + 2 * width, part.data, len(band))
    if mass is None:
        band[2 * width :: height] += shift
    decompose, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    factors, pivots, _ = decompose(band.reshape(n, height).T, width, width, overwrite_ab=True)
    return lambda b: substitute(factors, width, width, b, pivots)[0]

"""The roots of polynomials in the closed unit disk."""

import numpy as np
from numpy.typing import ArrayLike

from fastq._checks import require_plain, shown
from fastq.errors import AccuracyError, ParameterError, TooLargeError
from fastq_kernels.arrays import Complexes
from fastq_kernels.numerics.roots import FAILED, SOLVED, sweep_disk

MAX_DEGREE = 10_000

_PAIRS_PER_CALL = 2_000_000  # some tens of milliseconds, so that Ctrl-C is heard
_POLISHING_SWEEPS = 200


def roots_in_disk(coefficients: ArrayLike) -> Complexes:
    """The roots with |z| <= 1, to rounding, of a polynomial given lowest power first.

    They come with multiplicity, by rising modulus. For a 2-D array, one polynomial a row, the result has a row each,
    padded with NaN. Each row starts from the roots of the one before, so a sweep through similar polynomials is
    quickest. Raises `AccuracyError` if a root cannot be placed.

    >>> fq.roots_in_disk([1, -2.5, 1]).real.round(12)  # (z - 1/2)(z - 2)
    array([0.5])
    >>> fq.roots_in_disk([[1, -2.5, 1], [0, -1, 1]]).real.round(12)
    array([[0.5, nan],
           [0. , 1. ]])
    """
    array = _checked(coefficients)
    rows = np.atleast_2d(array)
    width = rows.shape[1]
    roots = np.empty((len(rows), width - 1), np.complex128)
    counts, outcomes = np.empty((2, len(rows)), np.int64)
    carried, known = np.empty(width, np.complex128), 0
    stride = max(1, _PAIRS_PER_CALL // width**2)
    for start in range(0, len(rows), stride):
        part = slice(start, start + stride)
        known = sweep_disk(rows[part], roots[part], counts[part], outcomes[part], carried, known)
    for row in np.flatnonzero(outcomes != SOLVED):
        found = None if outcomes[row] == FAILED else _polished(rows[row], roots[row])
        if found is None:
            raise AccuracyError(
                f"The roots of {'the polynomial' if array.ndim == 1 else f'row {row}'} have not converged: they are "
                "too sensitive to its coefficients for double precision. Divide out any factors that you know."
            )
        counts[row] = len(found)
        roots[row] = complex(np.nan, np.nan)
        roots[row, : len(found)] = found
    roots = np.ascontiguousarray(roots[:, : counts.max(initial=0)])
    return roots[0] if array.ndim == 1 else roots


def _polished(coefficients: Complexes, starts: Complexes) -> Complexes | None:
    """The roots in the disk of a polynomial with repeated or sensitive ones, or None if they stay in doubt."""
    from fastq_kernels.numerics.close_roots import polish, select

    powers = np.flatnonzero(coefficients)
    roots = starts[: powers[-1] - powers[0]].copy()
    settled, inside = np.zeros((2, len(roots)), np.bool_)
    blurs = np.empty(len(roots))
    for _ in range(_POLISHING_SWEEPS):
        if polish(coefficients, roots, settled, blurs) == 0:
            break
    if not select(coefficients, roots, settled, blurs, inside):
        return None
    found = np.concatenate([np.zeros(powers[0]), roots[inside]])
    return found[np.argsort(np.abs(found), kind="stable")]


def _checked(coefficients: ArrayLike) -> Complexes:
    for part in (coefficients, *(coefficients if isinstance(coefficients, list | tuple) else ())):
        if type(part) not in (float, int, complex):
            require_plain("coefficients", part)
    try:
        given = np.asarray(coefficients)
        if given.dtype.kind not in "iufcO" or given.ndim not in (1, 2) or given.shape[-1] == 0:
            raise TypeError
        if given.shape[-1] > MAX_DEGREE + 1:
            raise TooLargeError(f"The degree is {given.shape[-1] - 1:,}, past the limit of {MAX_DEGREE:,}.")
        array = np.array(given, np.complex128, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ParameterError(
            "coefficients must be a list of numbers, lowest power first, or a 2-D array with one polynomial a row "
            f"(pad short rows with zeros), not {shown(coefficients)}."
        ) from None
    if not np.isfinite(array.view(np.float64)).all():
        place = ", ".join(map(str, np.argwhere(~np.isfinite(array))[0]))
        raise ParameterError(f"coefficients must be finite numbers, but coefficients[{place}] is not.")
    if not array[..., -1].all() and not (nonzero := array.any(axis=-1)).all():
        name = "coefficients" if array.ndim == 1 else f"coefficients[{nonzero.argmin()}]"
        raise ParameterError(f"{name} must not be all 0: every number is a root of that polynomial.")
    return array

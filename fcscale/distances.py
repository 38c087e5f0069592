"""Distances between streamlines, none of which depends on a streamline's direction.

Each argument is one streamline, (points, 3), or several, (n, points, 3). Two single streamlines
give a number, one and several give a vector, and several on both sides give a matrix. A streamline
with a coordinate that is not finite is at a distance of NaN from all others.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fcscale import limits
from fcscale.errors import InputError
from fcscale.kernels.streamlines import metrics

__all__ = ["dme", "euclidean", "hausdorff", "mam", "mdf", "pdm"]

Distances = NDArray[np.float64]  # a NumPy scalar for two single streamlines

_MAM_FORMS = {"mean": metrics.MAM_MEAN, "min": metrics.MAM_MIN, "max": metrics.MAM_MAX}


def _stack(given: ArrayLike) -> np.ndarray:
    try:
        lines = np.require(given, np.float64, ["C", "A", "W"])
    except (ValueError, TypeError) as error:
        raise InputError(
            "Streamlines given together must have the same number of points."
        ) from error
    if lines.ndim not in (2, 3) or lines.shape[-1] != 3 or lines.shape[-2] == 0:
        raise InputError(
            f"A streamline has shape (points, 3), and several (n, points, 3), not {lines.shape}."
        )
    return lines


def _between(first: ArrayLike, second: ArrayLike, kind: int, sigma: float = 1.0) -> Distances:
    given = _stack(first), _stack(second)
    a, b = (lines.reshape(-1, *lines.shape[-2:]) for lines in given)
    if kind <= metrics.EUCLIDEAN and a.shape[1] != b.shape[1]:
        raise InputError(
            f"This distance pairs points, but the streamlines have {a.shape[1]} and {b.shape[1]}. "
            "Resample them to one number."
        )
    distances = metrics.measure(a, b, kind, sigma, False)
    if kind == metrics.GAUSSIAN:
        with_itself = (
            metrics.measure(a, a, kind, sigma, True) + metrics.measure(b, b, kind, sigma, True).T
        )
        distances = np.sqrt(np.maximum(with_itself - 2 * distances, 0))
    distances[~np.isfinite(a).all(axis=(1, 2))] = distances[:, ~np.isfinite(b).all(axis=(1, 2))] = (
        np.nan
    )
    return distances.reshape(given[0].shape[:-2] + given[1].shape[:-2])[()]


def dme(a: ArrayLike, b: ArrayLike) -> Distances:
    """The largest distance between corresponding points, in the better direction.

    Parameters
    ----------
    a, b : array_like, (points, 3) or (n, points, 3)
        Streamlines in mm. Both must have the same number of points.

    Returns
    -------
    float or ndarray
        In mm, with an axis for each argument that holds several streamlines.

    Examples
    --------
    >>> a, b = [[0, 0, 0], [10, 0, 0]], [[10, 4, 0], [0, 3, 0]]
    >>> float(fcscale.distances.dme(a, b))
    4.0
    >>> fcscale.distances.dme(a, [a, b])
    array([0., 4.])
    """
    return _between(a, b, metrics.DME)


def mdf(a: ArrayLike, b: ArrayLike) -> Distances:
    """The minimum average direct-flip distance: the mean between corresponding points.

    Parameters
    ----------
    a, b : array_like, (points, 3) or (n, points, 3)
        Streamlines in mm. Both must have the same number of points.

    Returns
    -------
    float or ndarray
        In mm, with an axis for each argument that holds several streamlines.

    Examples
    --------
    >>> a, b = [[0, 0, 0], [10, 0, 0]], [[10, 4, 0], [0, 3, 0]]
    >>> float(fcscale.distances.mdf(a, b))
    3.5
    """
    return _between(a, b, metrics.MDF)


def euclidean(a: ArrayLike, b: ArrayLike) -> Distances:
    """The norm of the difference of all coordinates, in the better direction.

    Parameters
    ----------
    a, b : array_like, (points, 3) or (n, points, 3)
        Streamlines in mm. Both must have the same number of points.

    Returns
    -------
    float or ndarray
        In mm, with an axis for each argument that holds several streamlines.

    Examples
    --------
    >>> a, b = [[0, 0, 0], [10, 0, 0]], [[10, 4, 0], [0, 3, 0]]
    >>> float(fcscale.distances.euclidean(a, b))
    5.0
    """
    return _between(a, b, metrics.EUCLIDEAN)


def hausdorff(a: ArrayLike, b: ArrayLike) -> Distances:
    """The largest distance from a point of either streamline to the closest of the other.

    Parameters
    ----------
    a, b : array_like, (points, 3) or (n, points, 3)
        Streamlines in mm. The two may differ in their number of points.

    Returns
    -------
    float or ndarray
        In mm, with an axis for each argument that holds several streamlines.

    Examples
    --------
    >>> a, b = [[0, 0, 0], [10, 0, 0]], [[10, 4, 0], [0, 3, 0]]
    >>> float(fcscale.distances.hausdorff(a, b))
    4.0
    """
    return _between(a, b, metrics.HAUSDORFF)


def mam(a: ArrayLike, b: ArrayLike, form: str = "mean") -> Distances:
    """The mean distance to the other streamline's closest point, made symmetric.

    Parameters
    ----------
    a, b : array_like, (points, 3) or (n, points, 3)
        Streamlines in mm. The two may differ in their number of points.
    form : {"mean", "min", "max"}
        How the mean from `a` to `b` and that from `b` to `a` are combined.

    Returns
    -------
    float or ndarray
        In mm, with an axis for each argument that holds several streamlines.

    Examples
    --------
    >>> a, b = [[0, 0, 0], [10, 0, 0]], [[10, 4, 0], [0, 3, 0]]
    >>> float(fcscale.distances.mam(a, b))
    3.5
    """
    return _between(a, b, _MAM_FORMS[limits.choice("form", form, tuple(_MAM_FORMS))])


def pdm(a: ArrayLike, b: ArrayLike, sigma: float = 42.0) -> Distances:
    """The point density model's distance, with the kernel exp(-d² / 2σ²).

    Parameters
    ----------
    a, b : array_like, (points, 3) or (n, points, 3)
        Streamlines in mm. The two may differ in their number of points.
    sigma : float
        The kernel's width, in mm.

    Returns
    -------
    float or ndarray
        From 0 to √2, with an axis for each argument that holds several streamlines.

    Examples
    --------
    >>> a, b = [[0, 0, 0], [10, 0, 0]], [[10, 4, 0], [0, 3, 0]]
    >>> round(float(fcscale.distances.pdm(a, b, sigma=5)), 2)
    0.5
    """
    return _between(a, b, metrics.GAUSSIAN, limits.millimetres("sigma", sigma))

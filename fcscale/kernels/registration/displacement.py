"""Points through a field of displacements on a voxel grid, forwards and backwards.

The field is trilinear between voxel centres. Beyond the outermost it keeps the value at the edge,
so that it has no jump and can be inverted everywhere.
"""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel

_NEWTON_STEPS = 60
_SOLVED_MM = 1e-4
UNSOLVED_MM = 0.05  # a point that ends farther than this from an inverse has none: the field folds
UNDEFINED, FOLDED = 1, 2  # marks on a field's voxels, as bits

_Triple = tuple[float, float, float]


@inline
def _voxel(to_voxel: np.ndarray, axis: int, x: float, y: float, z: float) -> float:
    return to_voxel[axis, 0] * x + to_voxel[axis, 1] * y + to_voxel[axis, 2] * z + to_voxel[axis, 3]


@inline
def _cell(place: float, size: int, stride: int) -> tuple[int, int, float]:
    """The flat offsets of the voxels on both sides of a place on an axis, and the second's share."""
    if not place > 0:
        return 0, 0, 0.0
    if place >= size - 1:
        return (size - 1) * stride, (size - 1) * stride, 0.0
    low = int(place)
    return low * stride, (low + 1) * stride, place - low


@inline
def _between(flat: np.ndarray, a: int, b: int, share: float) -> float:
    return flat[np.uint64(a)] + share * (flat[np.uint64(b)] - flat[np.uint64(a)])


@inline
def _component(flat: np.ndarray, axis: int, cells: tuple) -> tuple[float, _Triple]:
    """One coordinate of the displacement, and its slope per voxel along each of the grid's axes."""
    (i0, i1, u), (j0, j1, v), (k0, k1, w) = cells
    k0, k1 = k0 + axis, k1 + axis
    a = _between(flat, i0 + j0 + k0, i0 + j0 + k1, w)
    b = _between(flat, i0 + j1 + k0, i0 + j1 + k1, w)
    c = _between(flat, i1 + j0 + k0, i1 + j0 + k1, w)
    d = _between(flat, i1 + j1 + k0, i1 + j1 + k1, w)
    near, far = a + v * (b - a), c + v * (d - c)
    low = _between(flat, i0 + j0 + k0, i0 + j1 + k0, v) * (1 - u)
    low += _between(flat, i1 + j0 + k0, i1 + j1 + k0, v) * u
    high = _between(flat, i0 + j0 + k1, i0 + j1 + k1, v) * (1 - u)
    high += _between(flat, i1 + j0 + k1, i1 + j1 + k1, v) * u
    return near + u * (far - near), (far - near, (b - a) * (1 - u) + (d - c) * u, high - low)


@inline
def _cells(shape: tuple, to_voxel: np.ndarray, x: float, y: float, z: float) -> tuple:
    return (
        _cell(_voxel(to_voxel, 0, x, y, z), shape[0], 3 * shape[1] * shape[2]),
        _cell(_voxel(to_voxel, 1, x, y, z), shape[1], 3 * shape[2]),
        _cell(_voxel(to_voxel, 2, x, y, z), shape[2], 3),
    )


@kernel
def displace(points: np.ndarray, vectors: np.ndarray, to_voxel: np.ndarray) -> np.ndarray:
    """Add an (i, j, k, 3) field to (n, 3) points. `to_voxel` is the grid's inverse affine."""
    out, flat = np.empty_like(points), vectors.reshape(-1)
    for row in range(len(points)):
        cells = _cells(vectors.shape, to_voxel, points[row, 0], points[row, 1], points[row, 2])
        for axis in range(3):
            out[row, axis] = points[row, axis] + _component(flat, axis, cells)[0]
    return out


@inline
def _jacobian_row(slope: _Triple, to_voxel: np.ndarray, axis: int) -> _Triple:
    a, b, c = slope
    return (
        a * to_voxel[0, 0] + b * to_voxel[1, 0] + c * to_voxel[2, 0] + (axis == 0),
        a * to_voxel[0, 1] + b * to_voxel[1, 1] + c * to_voxel[2, 1] + (axis == 1),
        a * to_voxel[0, 2] + b * to_voxel[1, 2] + c * to_voxel[2, 2] + (axis == 2),
    )


@inline
def _cross(a: _Triple, b: _Triple) -> _Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _solve(a: _Triple, b: _Triple, c: _Triple, right: _Triple) -> _Triple:
    """Solve the system of rows a, b and c by Cramer's rule. Return `right` if the matrix folds."""
    p, q, r = _cross(b, c), _cross(c, a), _cross(a, b)
    volume = a[0] * p[0] + a[1] * p[1] + a[2] * p[2]
    if not volume > 1e-3:
        return right
    x, y, z = right[0] / volume, right[1] / volume, right[2] / volume
    return (
        p[0] * x + q[0] * y + r[0] * z,
        p[1] * x + q[1] * y + r[1] * z,
        p[2] * x + q[2] * y + r[2] * z,
    )


@kernel
def undisplace(
    points: np.ndarray, vectors: np.ndarray, to_voxel: np.ndarray
) -> tuple[np.ndarray, int]:
    """The points that `displace` takes to these, and how many have none.

    Newton's method, whose step is halved until it brings the point nearer.
    """
    out, flat, unsolved = points.copy(), vectors.reshape(-1), 0
    for row in range(len(points)):
        goal = np.float64(points[row, 0]), np.float64(points[row, 1]), np.float64(points[row, 2])
        if not np.isfinite(goal[0] + goal[1] + goal[2]):
            continue
        best, least, step = goal, np.inf, (0.0, 0.0, 0.0)
        for _ in range(_NEWTON_STEPS):
            x, y, z = best[0] - step[0], best[1] - step[1], best[2] - step[2]
            cells = _cells(vectors.shape, to_voxel, x, y, z)
            dx, along_x = _component(flat, 0, cells)
            dy, along_y = _component(flat, 1, cells)
            dz, along_z = _component(flat, 2, cells)
            miss = x + dx - goal[0], y + dy - goal[1], z + dz - goal[2]
            square = miss[0] * miss[0] + miss[1] * miss[1] + miss[2] * miss[2]
            if not square < least:
                step = step[0] / 2, step[1] / 2, step[2] / 2
                continue
            best, least = (x, y, z), square
            if least < _SOLVED_MM**2:
                break
            step = _solve(
                _jacobian_row(along_x, to_voxel, 0),
                _jacobian_row(along_y, to_voxel, 1),
                _jacobian_row(along_z, to_voxel, 2),
                miss,
            )
        out[row, 0], out[row, 1], out[row, 2] = best
        unsolved += least > UNSOLVED_MM**2
    return out, unsolved


@inline
def _nearest(shape: tuple, to_voxel: np.ndarray, x: float, y: float, z: float) -> int:
    """The flat index of the voxel that a point is in, or -1."""
    index = 0
    for axis in range(3):
        place = _voxel(to_voxel, axis, x, y, z) + 0.5
        if not 0 <= place < shape[axis]:
            return -1
        index = index * shape[axis] + int(place)
    return index


@kernel
def count_marked(
    points: np.ndarray, to_voxel: np.ndarray, marks: np.ndarray, mark: int
) -> tuple[int, int, int]:
    """Count the finite points, those of them off the grid, and those in a voxel with `mark`."""
    flat, finite, outside, marked = marks.reshape(-1), 0, 0, 0
    for row in range(len(points)):
        x, y, z = points[row, 0], points[row, 1], points[row, 2]
        if np.isfinite(x + y + z):
            voxel = _nearest(marks.shape, to_voxel, x, y, z)
            finite += 1
            outside += voxel < 0
            marked += voxel >= 0 and flat[voxel] & mark != 0
    return finite, outside, marked


@kernel
def mark_folds(vectors: np.ndarray, to_voxel: np.ndarray, marks: np.ndarray) -> None:
    """Mark as FOLDED each voxel to which the middle of a cell goes inside out.

    A point there has several inverses. Cells that touch an UNDEFINED voxel do not count.
    """
    flat, flat_marks = vectors.reshape(-1), marks.reshape(-1)
    same, from_middle = np.eye(4), to_voxel.copy()  # from a cell's displacement to its voxel
    for i, j, k in np.ndindex(marks.shape[0] - 1, marks.shape[1] - 1, marks.shape[2] - 1):
        cells = _cells(vectors.shape, same, i + 0.5, j + 0.5, k + 0.5)
        dx, along_x = _component(flat, 0, cells)
        dy, along_y = _component(flat, 1, cells)
        dz, along_z = _component(flat, 2, cells)
        a = _jacobian_row(along_x, to_voxel, 0)
        b = _cross(_jacobian_row(along_y, to_voxel, 1), _jacobian_row(along_z, to_voxel, 2))
        if a[0] * b[0] + a[1] * b[1] + a[2] * b[2] > 0 or _touches_undefined(marks, i, j, k):
            continue
        from_middle[0, 3], from_middle[1, 3], from_middle[2, 3] = i + 0.5, j + 0.5, k + 0.5
        voxel = _nearest(marks.shape, from_middle, dx, dy, dz)
        if voxel >= 0:
            flat_marks[voxel] |= FOLDED


@inline
def _touches_undefined(marks: np.ndarray, i: int, j: int, k: int) -> bool:
    undefined = 0
    for corner in range(8):
        undefined |= marks[i + corner // 4, j + corner // 2 % 2, k + corner % 2] & UNDEFINED
    return undefined != 0

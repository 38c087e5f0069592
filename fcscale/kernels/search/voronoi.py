"""The nearest codeword of 3D points, exactly, from the few that can be nearest in each cube of a grid.

A cube's list is made when a point first falls in it. A point off the grid meets every codeword.
"""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.compiler.simd import (
    WIDTH,
    Lanes,
    at_most,
    empty_aligned,
    first_lane,
    load,
    minimum,
    prefetch,
    smallest,
    splat,
)
from fcscale.kernels.streamlines.geometry import COORDINATES, FAR, MARKED

_CUBES_PER_CODEWORD = 100  # so that nearly every list is one block
_POINTS_PER_CUBE = 8  # with fewer, making the lists would cost more than they save
_SPARE = 1.25  # the grid's width over the codewords', for points lie beyond the outermost
_HALF_DIAGONAL = 0.87  # of a unit cube, with room for the rounding of a point's place
_ROUNDING = 1e-5  # far more than float32's, of a coordinate or a distance
_BLOCK = 4 * WIDTH  # sixteen codewords: their x, y, z and numbers
_AHEAD = 16  # points whose lists are on their way from memory


@inline
def _squares(blocks: np.ndarray, block: int, x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    start = block * _BLOCK
    dx = x - load(blocks, start)
    dy = y - load(blocks, start + WIDTH)
    dz = z - load(blocks, start + 2 * WIDTH)
    return dx * dx + dy * dy + dz * dz


@inline
def _make_list(
    blocks: np.ndarray, whole: int, first: int, x: Lanes, y: Lanes, z: Lanes, slack: float
) -> int:
    """From block `first`, list in order all within `slack` of the nearest. Return the list's end."""
    least = splat(FAR)
    for block in range(whole):
        least = minimum(_squares(blocks, block, x, y, z), least)
    reach = (np.sqrt(smallest(least)) + slack) * (1 + _ROUNDING)
    slot = first * WIDTH
    for block in range(whole):
        near = at_most(_squares(blocks, block, x, y, z), splat(reach * reach))
        while near:
            lane = np.uint64(first_lane(near))
            for row in range(4):
                blocks[np.uint64(slot >> 4), row, slot & 15] = blocks[np.uint64(block), row, lane]
            near &= near - 1
            slot += 1
    while slot & 15:
        for row in range(4):
            blocks[np.uint64(slot >> 4), row, slot & 15] = np.inf
        slot += 1
    return slot >> 4


@kernel
def _nearest(
    values: np.ndarray,
    step: int,
    axis_step: int,
    grid: np.ndarray,
    side: int,
    lists: np.ndarray,
    blocks: np.ndarray,
    words: np.ndarray,
) -> None:
    """Fill `words` with the nearest codeword of each point, which starts at values[i * step].

    `grid` is the low corner, a cube's size and the slack.

    `lists` has the blocks at which each cube's list starts and ends, then the same for the whole
    codebook, and then the first free block.
    """
    outside, size, per_size = side * side * side, grid[3], 1 / grid[3]
    whole = lists[outside, 1]
    for i in range(len(words)):
        prefetch(values, (i + _AHEAD) * step)
        cube, inside = 0, True
        for axis in range(3):
            place = (values[np.uint64(i * step + axis * axis_step)] - grid[axis]) * per_size
            inside &= (place >= 0) & (place < side)
            cube = cube * side + int(place if inside else 0.0)
        words[i] = cube = cube if inside else outside
        if lists[np.uint64(cube), 1] == 0:
            free = lists[outside + 1, 0]
            lists[cube, 1] = whole
            if free + whole <= len(blocks):
                x = splat(grid[0] + (cube // (side * side) + 0.5) * size)
                y = splat(grid[1] + (cube // side % side + 0.5) * size)
                z = splat(grid[2] + (cube % side + 0.5) * size)
                end = _make_list(blocks, whole, free, x, y, z, grid[4])
                lists[cube, 0], lists[cube, 1], lists[outside + 1, 0] = free, end, end
    for i in range(len(words)):
        coming = lists[np.uint32(words[min(i + _AHEAD, len(words) - 1)]), 0]
        for row in range(4):
            prefetch(blocks, coming * _BLOCK + row * WIDTH)
        x = splat(values[np.uint64(i * step)])
        y = splat(values[np.uint64(i * step + axis_step)])
        z = splat(values[np.uint64(i * step + 2 * axis_step)])
        best, word = FAR, np.float32(0)
        for block in range(lists[np.uint32(words[i]), 0], lists[np.uint32(words[i]), 1]):
            squares = _squares(blocks, block, x, y, z)
            least = smallest(squares)
            if least < best:
                lane = np.uint64(first_lane(at_most(squares, splat(least))))
                best, word = least, blocks[np.uint64(block), 3, lane]
        words[i] = np.int32(word)


class Voronoi:
    """A search of (k, 3) codewords, sized for about so many points. It serves one thread only."""

    def __init__(self, codewords: np.ndarray, points: int) -> None:
        count, whole = len(codewords), -(-len(codewords) // WIDTH)
        cubes = min(_CUBES_PER_CODEWORD * count, points // _POINTS_PER_CUBE)
        self._side = side = int(cubes ** (1 / 3)) + 1
        low, high = codewords.min(axis=0).astype(float), codewords.max(axis=0).astype(float)
        size = max((high - low).max() * _SPARE / side, _ROUNDING)
        corner = (low + high - side * size) / 2
        # What is nearest to a point of a cube is within this of what is nearest to its centre.
        slack = 2 * (_HALF_DIAGONAL * size + _ROUNDING * np.abs(corner).max())
        self._grid = np.array([*corner, size, slack])
        self._lists = np.zeros((side**3 + 2, 2), np.int32)
        self._lists[-2, 1] = self._lists[-1, 0] = whole
        self._blocks = empty_aligned((2 * (whole + side**3), 4, WIDTH))
        padded = np.full((whole * WIDTH, 4), np.inf, np.float32)
        padded[:count, :3], padded[:count, 3] = codewords, np.arange(count)
        self._blocks[:whole] = padded.reshape(whole, WIDTH, 4).transpose(0, 2, 1)

    def _fill(self, values: np.ndarray, step: int, axis_step: int, words: np.ndarray) -> None:
        _nearest(values, step, axis_step, self._grid, self._side, self._lists, self._blocks, words)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The first nearest codeword of each of (3, n) points, as int32; 0 for NaN."""
        words = np.empty(points.shape[1], np.int32)
        self._fill(points.reshape(-1), 1, len(words), words)
        return words


def label_points(codebooks: list[Voronoi], lines: np.ndarray) -> np.ndarray:
    """Label each streamline's five marked points, each by its codebook, as (n, 5) int32."""
    labels, values = np.empty((len(MARKED), len(lines)), np.int32), lines.reshape(-1)
    for codebook, point, words in zip(codebooks, MARKED, labels, strict=True):
        codebook._fill(values[3 * point :], COORDINATES, 1, words)
    return np.ascontiguousarray(labels.T)

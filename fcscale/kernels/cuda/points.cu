// Step 1: the histogram of the marked points, a round of k-means, and the nearest codeword.
// Compile with --fmad=false. The float operations, and their order, are those of the CPU.

typedef unsigned long long u64;

constexpr int COORDINATES = 63;
constexpr int MARKS = 5;
constexpr int BLOCK = 256;
constexpr int TILE = 512;  // codewords in shared memory at a time
constexpr int CELL_BITS = 21;
constexpr int HALF_RANGE = 1 << (CELL_BITS - 1);
constexpr u64 FREE = ~0ULL;

// Where marked point 0, 3, 10, 17 or 20 starts in a streamline.
__device__ inline int marked(int mark) {
    return 3 * (mark == 0 ? 0 : mark == 4 ? 20 : 7 * mark - 4);
}

// One thread for each marked point. `keys` and `counts` are five open hash tables of `slots`
// entries, a power of two. `filled` counts the entries in use in each.
extern "C" __global__ void count_cells(const float* lines, const unsigned char* usable, int rows,
                                       float per_mm, u64* keys, unsigned int* counts, int slots,
                                       unsigned int* filled) {
    const int item = blockIdx.x * BLOCK + threadIdx.x;
    const int row = item / MARKS, mark = item % MARKS;
    if (row >= rows || !usable[row]) return;
    const float* point = lines + (long long)row * COORDINATES + marked(mark);
    u64 key = 0;
    for (int axis = 0; axis < 3; ++axis) {
        const float cell = fminf(fmaxf(floorf(point[axis] * per_mm), -HALF_RANGE), HALF_RANGE - 1);
        key = key << CELL_BITS | (u64)((int)cell + HALF_RANGE);
    }
    const long long table = (long long)mark * slots;
    for (u64 slot = key * 0x9E3779B97F4A7C15ULL >> 32;; ++slot) {
        const long long at = table + (long long)(slot & (u64)(slots - 1));
        const u64 held = atomicCAS(keys + at, FREE, key);
        if (held == FREE) atomicAdd(filled + mark, 1u);
        if (held == FREE || held == key) {
            atomicAdd(counts + at, 1u);
            return;
        }
    }
}

// The first nearest of `count` codewords. Every thread of the block must call this.
__device__ inline int nearest_codeword(float x, float y, float z, const float* codewords, int count) {
    __shared__ float tile[3 * TILE];
    float best = 1e30f;
    int label = 0;
    for (int first = 0; first < count; first += TILE) {
        const int size = count - first < TILE ? count - first : TILE;
        __syncthreads();
        for (int i = threadIdx.x; i < 3 * size; i += BLOCK) tile[i] = codewords[3 * first + i];
        __syncthreads();
        for (int word = 0; word < size; ++word) {
            const float dx = x - tile[3 * word], dy = y - tile[3 * word + 1], dz = z - tile[3 * word + 2];
            const float squared = dx * dx + dy * dy + dz * dz;
            if (squared < best) {
                best = squared;
                label = first + word;
            }
        }
    }
    return label;
}

// One thread for each cell of (3, count). Adds its weighted x, y and z, and its weight, to the
// row of `sums` (words, 4) for its nearest codeword.
extern "C" __global__ void lloyd_sums(const float* cells, const long long* weights, int count,
                                      const float* codewords, int words, u64* sums) {
    const int cell = blockIdx.x * BLOCK + threadIdx.x;
    const int read = cell < count ? cell : count - 1;
    const float x = cells[read], y = cells[count + read], z = cells[2 * count + read];
    u64* sum = sums + 4 * nearest_codeword(x, y, z, codewords, words);
    if (cell >= count) return;
    const long long weight = weights[cell];
    atomicAdd(sum, (u64)((long long)x * weight));
    atomicAdd(sum + 1, (u64)((long long)y * weight));
    atomicAdd(sum + 2, (u64)((long long)z * weight));
    atomicAdd(sum + 3, (u64)weight);
}

// One thread for each streamline. Mark m has the codewords from bounds[m] to bounds[m + 1].
// `labels` is (5, rows).
extern "C" __global__ void label_points(const float* lines, int rows, const float* codewords,
                                        const int* bounds, int* labels) {
    __shared__ float points[BLOCK * 3 * MARKS];  // an odd stride, so no bank conflicts
    const int first = blockIdx.x * BLOCK;
    for (int i = threadIdx.x; i < BLOCK * 3 * MARKS; i += BLOCK) {
        const int row = first + i / (3 * MARKS), value = i % (3 * MARKS);
        points[i] = row < rows ? lines[(long long)row * COORDINATES + marked(value / 3) + value % 3] : 0.0f;
    }
    __syncthreads();
    const int row = first + threadIdx.x;
    for (int mark = 0; mark < MARKS; ++mark) {
        const float* point = points + 3 * (MARKS * threadIdx.x + mark);
        const int label = nearest_codeword(point[0], point[1], point[2], codewords + 3 * bounds[mark],
                                           bounds[mark + 1] - bounds[mark]);
        if (row < rows) labels[(long long)mark * rows + row] = label;
    }
}

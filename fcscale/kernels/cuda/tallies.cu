// Sums of streamlines in fixed point. Integers add to the same total in any order.

typedef unsigned long long u64;

constexpr int LAST = 20;
constexpr int COORDINATES = 63;
constexpr int TALLY = COORDINATES + 1;  // the last value counts the members
constexpr int BLOCK = 256;
constexpr float STEPS_PER_MM = 1 << 14;

// One thread for each value of each streamline's tally, so that reads and additions are adjacent.
extern "C" __global__ void add_members(const float* lines, const int* matches, int rows, u64* tallies) {
    const long long item = (long long)blockIdx.x * BLOCK + threadIdx.x;
    const long long row = item / TALLY;
    const int value = (int)(item % TALLY);
    if (row >= rows || matches[row] < 0) return;
    const int match = matches[row];
    long long amount = 1;
    if (value < COORDINATES) {
        const int source = match & 1 ? 3 * (LAST - value / 3) + value % 3 : value;
        amount = (int)rintf(lines[row * COORDINATES + source] * STEPS_PER_MM);
    }
    atomicAdd(tallies + (long long)(match >> 1) * TALLY + value, (u64)amount);
}

// Enough of CUDA for g++ to run the project's kernels: a block's threads are coroutines that yield
// at __syncthreads. This checks arithmetic and indexing. It cannot show a race, or the speed.
#include <ucontext.h>

#include <cmath>
#include <cstring>
#include <functional>
#include <vector>

#define __global__
#define __device__
#define __shared__ static

static struct { unsigned int x; } threadIdx, blockIdx;
static ucontext_t scheduler;
static std::vector<ucontext_t> contexts;
static std::vector<char> stacks, ended;
static std::function<void()> body;

static inline void __syncthreads() { swapcontext(&contexts[threadIdx.x], &scheduler); }

template <class T> T atomicAdd(T* at, T value) { T old = *at; *at = old + value; return old; }
template <class T> T atomicMin(T* at, T value) { T old = *at; if (value < old) *at = value; return old; }
template <class T> T atomicCAS(T* at, T was, T value) { T old = *at; if (old == was) *at = value; return old; }
static inline unsigned int __float_as_uint(float f) { unsigned int u; memcpy(&u, &f, 4); return u; }
static inline float __uint_as_float(unsigned int u) { float f; memcpy(&f, &u, 4); return f; }

static void thread_main() {
    body();
    ended[threadIdx.x] = 1;
}

// Returns 1 if some threads ended while others waited at a barrier. Blocks run from the last to the
// first, and threads in turns of either direction, so that no kernel can lean on their order.
static int run_grid(int blocks, int threads, bool has_barriers, std::function<void()> kernel) {
    const size_t stack = 32 << 10;
    body = kernel;
    contexts.resize(threads);
    stacks.resize(threads * stack);
    for (int block = blocks - 1; block >= 0; --block) {
        blockIdx.x = block;
        if (!has_barriers) {
            for (int t = threads - 1; t >= 0; --t) { threadIdx.x = t; body(); }
            continue;
        }
        ended.assign(threads, 0);
        for (int t = 0; t < threads; ++t) {
            getcontext(&contexts[t]);
            contexts[t].uc_stack.ss_sp = &stacks[t * stack];
            contexts[t].uc_stack.ss_size = stack;
            contexts[t].uc_link = &scheduler;
            makecontext(&contexts[t], thread_main, 0);
        }
        for (int turn = block, done = 0; done < threads; ++turn) {
            for (int i = 0; i < threads; ++i) {
                threadIdx.x = turn % 2 ? threads - 1 - i : i;
                swapcontext(&scheduler, &contexts[threadIdx.x]);
                done += ended[threadIdx.x];
            }
            if (done && done < threads) return 1;
        }
    }
    return 0;
}

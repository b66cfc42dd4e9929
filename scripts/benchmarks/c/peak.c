/* The processor's arithmetic peak: independent multiply-adds on vectors that stay in registers. */
#include "vector.h"

/* Enough to hide the latency on every unit, and few enough for the registers. */
#if defined(__AVX512F__) || defined(__aarch64__)
#define CHAINS 24
#else
#define CHAINS 12
#endif

int lanes(void) { return LANES; }

int operations_per_pass(void) { return 2 * LANES * CHAINS; }

/* The chains start from different values and all enter the result, so none can be left out. */
double multiply_adds(long passes, double factor, double term) {
    vector chains[CHAINS];
    for (int k = 0; k < CHAINS; k++)
        for (int lane = 0; lane < LANES; lane++) chains[k][lane] = k * LANES + lane;
    for (long pass = 0; pass < passes; pass++) {
#pragma GCC unroll 24
        for (int k = 0; k < CHAINS; k++) chains[k] = chains[k] * factor + term;
    }
    double sum = 0;
    for (int k = 0; k < CHAINS; k++)
        for (int lane = 0; lane < LANES; lane++) sum += chains[k][lane];
    return sum;
}

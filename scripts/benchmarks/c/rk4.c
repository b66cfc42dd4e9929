/* The classical Runge-Kutta method with even steps, with one point of a batch in each lane. */
#include <stddef.h>

#include "vector.h"

typedef vector real;
#include "model.h"

/* So many vectors take each step together. They are independent, which hides the latency. */
enum { VECTORS = 8, BLOCK = VECTORS * LANES };

#define EACH_STATE _Pragma("GCC unroll 32") for (int i = 0; i < STATES; i++)

static inline void step(double t, double h, const real *p, real *y) {
    real rate[STATES], stage[STATES], sum[STATES];
    field(t, y, p, rate);
    EACH_STATE sum[i] = y[i] + h / 6 * rate[i];
    EACH_STATE stage[i] = y[i] + h / 2 * rate[i];
    field(t + h / 2, stage, p, rate);
    EACH_STATE sum[i] += h / 3 * rate[i];
    EACH_STATE stage[i] = y[i] + h / 2 * rate[i];
    field(t + h / 2, stage, p, rate);
    EACH_STATE sum[i] += h / 3 * rate[i];
    EACH_STATE stage[i] = y[i] + h * rate[i];
    field(t + h, stage, p, rate);
    EACH_STATE y[i] = sum[i] + h / 6 * rate[i];
}

int block_size(void) { return BLOCK; }

/* Takes inputs (n, INPUTS) to states (n, STATES) at t_end. n is a multiple of the block size. */
void solve(size_t n, const double *inputs, double t_end, int steps, double *states) {
    const double h = t_end / steps;
    for (size_t first = 0; first < n; first += BLOCK) {
        real p[VECTORS][INPUTS], y[VECTORS][STATES];
        for (int v = 0; v < VECTORS; v++) {
            const double *rows = inputs + (first + v * LANES) * INPUTS;
#pragma GCC unroll 32
            for (int j = 0; j < INPUTS; j++) {
                real column = {0};
#pragma GCC unroll 8
                for (int lane = 0; lane < LANES; lane++) column[lane] = rows[lane * INPUTS + j];
                p[v][j] = column;
            }
            start(p[v], y[v]);
        }
        for (int k = 0; k < steps; k++)
            for (int v = 0; v < VECTORS; v++) step(k * h, h, p[v], y[v]);
        for (int v = 0; v < VECTORS; v++) {
            double *rows = states + (first + v * LANES) * STATES;
#pragma GCC unroll 8
            for (int lane = 0; lane < LANES; lane++)
                EACH_STATE rows[lane * STATES + i] = y[v][i][lane];
        }
    }
}

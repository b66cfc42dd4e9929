/* The LSODA of numbalsoda's library, with the interface of cvode.c.
 *
 * That library takes one number as atol. So it solves for u = y / scale with scale = atol / rtol,
 * which is the same as an atol for each state. It takes no Jacobian, and uses differences.
 */
#include <math.h>
#include <stddef.h>
#include <string.h>

typedef double real;
#include "model.h"

/* Between two outputs. Only a solve that has gone astray at a loose tolerance takes more. */
enum { MAX_STEPS = 5000 };

void lsoda_wrapper(void (*rates)(double, double *, double *, void *), int states, double *start,
                   void *data, int n_times, double *times, double *solution, double rtol,
                   double atol, int max_steps, int *has_succeeded);

static double tolerance, scale[STATES], inverse_scale[STATES];

static void rates(double t, double *u, double *out, void *p) {
    double y[STATES], f[STATES];
    for (int i = 0; i < STATES; i++) y[i] = u[i] * scale[i];
    field(t, y, p, f);
    for (int i = 0; i < STATES; i++) out[i] = f[i] * inverse_scale[i];
}

int set_tolerances(double rtol, const double *atol) {
    tolerance = rtol;
    for (int i = 0; i < STATES; i++) {
        if (!(atol[i] > 0)) return 1;
        scale[i] = atol[i] / rtol;
        inverse_scale[i] = rtol / atol[i];
    }
    return 0;
}

/* Takes inputs (n, INPUTS) to states (n_times, n, STATES). Returns 0, or 1 at the first failure. */
int solve(size_t n, double *inputs, size_t n_times, const double *times, double *states) {
    double from_zero[n_times + 1], solution[n_times + 1][STATES], u[STATES];
    from_zero[0] = 0;
    memcpy(from_zero + 1, times, n_times * sizeof(double));
    for (size_t point = 0; point < n; point++) {
        double *p = inputs + point * INPUTS;
        int has_succeeded = 0;
        start(p, u);
        for (int i = 0; i < STATES; i++) u[i] *= inverse_scale[i];
        lsoda_wrapper(rates, STATES, u, p, n_times + 1, from_zero, solution[0], tolerance,
                      tolerance, MAX_STEPS, &has_succeeded);
        if (has_succeeded != 1) return 1;
        for (size_t k = 0; k < n_times; k++)
            for (int i = 0; i < STATES; i++)
                states[(k * n + point) * STATES + i] = solution[k + 1][i] * scale[i];
    }
    return 0;
}

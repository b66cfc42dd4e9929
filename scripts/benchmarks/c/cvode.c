/* CVODE of SUNDIALS 6 or 7: BDF, a dense solver and the exact Jacobian, with its memory reused. */
#include <math.h>
#include <stddef.h>
#include <string.h>

#include <cvode/cvode.h>
#include <nvector/nvector_serial.h>
#include <sunlinsol/sunlinsol_dense.h>
#include <sunmatrix/sunmatrix_dense.h>

typedef double real;
#include "model.h"

/* Between two outputs. Only a solve that has gone astray at a loose tolerance takes more. */
enum { MAX_STEPS = 5000 };

static void *memory;
static N_Vector state, absolute_tolerances;

static int rates(double t, N_Vector y, N_Vector out, void *p) {
    field(t, NV_DATA_S(y), p, NV_DATA_S(out));
    return 0;
}

/* CVODE clears the matrix before each call. */
static int derivatives(double t, N_Vector y, N_Vector f, SUNMatrix out, void *p, N_Vector work1,
                       N_Vector work2, N_Vector work3) {
    jacobian(t, NV_DATA_S(y), p, SM_DATA_D(out));
    return 0;
}

const char *version(void) { return SUNDIALS_VERSION; }

/* Returns 0 on success. */
int create(void) {
    SUNContext context;
    if (SUNContext_Create(0, &context)) return 1;
    state = N_VNew_Serial(STATES, context);
    absolute_tolerances = N_VClone(state);
    N_VConst(0, state);
    memory = CVodeCreate(CV_BDF, context);
    SUNMatrix matrix = SUNDenseMatrix(STATES, STATES, context);
    return CVodeInit(memory, rates, 0, state) ||
           CVodeSetLinearSolver(memory, SUNLinSol_Dense(state, matrix, context), matrix) ||
           CVodeSetJacFn(memory, derivatives) || CVodeSetMaxNumSteps(memory, MAX_STEPS) ||
           CVodeSetMaxHnilWarns(memory, -1); /* these would go to the standard output */
}

int set_tolerances(double rtol, const double *atol) {
    memcpy(NV_DATA_S(absolute_tolerances), atol, STATES * sizeof(double));
    return CVodeSVtolerances(memory, rtol, absolute_tolerances);
}

/* Takes inputs (n, INPUTS) to states (n_times, n, STATES). Returns 0, or 1 at the first failure. */
int solve(size_t n, double *inputs, size_t n_times, const double *times, double *states) {
    for (size_t point = 0; point < n; point++) {
        double *p = inputs + point * INPUTS;
        start(p, NV_DATA_S(state));
        if (CVodeReInit(memory, 0, state) || CVodeSetUserData(memory, p)) return 1;
        for (size_t k = 0; k < n_times; k++) {
            double reached;
            if (CVode(memory, times[k], state, &reached, CV_NORMAL) < 0) return 1;
            memcpy(states + (k * n + point) * STATES, NV_DATA_S(state), STATES * sizeof(double));
        }
    }
    return 0;
}

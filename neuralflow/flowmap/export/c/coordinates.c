/* Coordinates. Each vector holds one entry, of as many points as it has lanes.
 *
 * The links pass on a chain state (u, xi). The state y starts as A x + b, and u = asinh(y / floor),
 * or u = y without a floor. The carried entries xi are the inputs x, or their logarithms.
 */

#define NF_ENTRIES (NF_OUTPUTS + NF_CARRIED)

/* The row i of A x, from its nonzero entries. */
NF_INLINE nf_vector nf_start_row(int i, const nf_vector *x) {
    nf_vector sum = nf_all(0);
    for (int k = nf_start_row_ends[i]; k < nf_start_row_ends[i + 1]; k++)
        sum += nf_start_values[k] * x[nf_start_columns[k]];
    return sum;
}

/* Sets the initial state y and the chain state, from the inputs x. */
static void nf_enter(const nf_vector *x, nf_vector *start, nf_vector *state) {
    for (int i = 0; i < NF_OUTPUTS; i++) {
        const int reads_inputs = nf_start_row_ends[i] < nf_start_row_ends[i + 1];
        start[i] = nf_start_row(i, x) + nf_start_offset[i];
        if (!NF_HAS_FLOOR) state[i] = start[i];
        else if (reads_inputs) state[i] = nf_asinh(start[i] / nf_floor[i]);
        else state[i] = nf_all(nf_offset_as_u[i]);
    }
    for (int j = 0; j < NF_CARRIED; j++) {
        state[NF_OUTPUTS + j] = x[j];
        if (nf_is_log[j]) state[NF_OUTPUTS + j] = nf_log(nf_at_least(x[j], nf_all(nf_least[j])));
    }
}

/* Sets the derivatives of what nf_enter sets, in the directions dx. */
static void nf_enter_tangent(const nf_vector *x, const nf_vector *start, const nf_vector *dx,
                             nf_vector *dstart, nf_vector *dstate) {
    for (int i = 0; i < NF_OUTPUTS; i++) {
        dstart[i] = nf_start_row(i, dx);
        dstate[i] = dstart[i];
        if (NF_HAS_FLOOR) dstate[i] /= nf_floor[i] * nf_hypot1(start[i] / nf_floor[i]);
    }
    for (int j = 0; j < NF_CARRIED; j++) {
        const int is_flat = NF_LANE(x[j], 0) < nf_least[j];
        dstate[NF_OUTPUTS + j] = dx[j];
        if (nf_is_log[j]) dstate[NF_OUTPUTS + j] = is_flat ? nf_all(0) : dx[j] / x[j];
    }
}

/* Turns u into y, and du into dy unless that is NULL. */
NF_INLINE void nf_leave(nf_vector *u, nf_vector *du) {
    for (int i = 0; NF_HAS_FLOOR && i < NF_OUTPUTS; i++) {
        const nf_vector ratio = nf_sinh(u[i]);
        u[i] = nf_floor[i] * ratio;
        if (du) du[i] *= nf_floor[i] * nf_hypot1(ratio);
    }
}

/* Constants, signs and linear invariants.
 *
 * The invariants C y = C y0 are restored by the least change in the norm sum(dy_i^2 / w_i):
 *
 *     y <- y + W C' (C W C')^-1 C (y0 - y),    W = diag(w).
 *
 * At first w = sigma^2, where sigma is the size that a component's error is compared with. If then
 * a component is negative that never should be, it is cut off at zero, and further passes have
 * weights that vanish there: first sigma min(sigma, y), and then y / |c|.
 */

/* Four partial sums hide the latency of a multiplication. */
NF_INLINE nf_vector nf_dot(const nf_vector *a, const nf_vector *b) {
    nf_vector sums[4] = {nf_all(0), nf_all(0), nf_all(0), nf_all(0)};
    for (int i = 0; i < NF_OUTPUTS; i += 4) {
        NF_UNROLLED
        for (int k = 0; k < 4; k++)
            if (i + k < NF_OUTPUTS) sums[k] += a[i + k] * b[i + k];
    }
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* Meets one invariant after another, each made W-orthogonal to those before. This is the modified
 * Gram-Schmidt process.
 */
static void nf_project(const nf_vector *weights, const nf_vector *start, nf_vector *y) {
    nf_vector rows[NF_INVARIANTS + 1][NF_OUTPUTS];
    nf_vector directions[NF_INVARIANTS + 1][NF_OUTPUTS];
    nf_vector excesses[NF_OUTPUTS];
    for (int k = 0; k < NF_INVARIANTS; k++) {
        nf_vector *row = rows[k];
        nf_vector *direction = directions[k];
        for (int i = 0; i < NF_OUTPUTS; i++) row[i] = nf_all(nf_invariants[k * NF_OUTPUTS + i]);
        for (int earlier = 0; earlier < k; earlier++) {
            const nf_vector overlap = nf_dot(row, directions[earlier]);
            for (int i = 0; i < NF_OUTPUTS; i++) row[i] -= overlap * rows[earlier][i];
        }
        for (int i = 0; i < NF_OUTPUTS; i++) {
            direction[i] = weights[i] * row[i];
            excesses[i] = y[i] - start[i];
        }
        const nf_vector inverse_norm = 1 / nf_dot(row, direction);
        const nf_vector excess = nf_dot(row, excesses);
        for (int i = 0; i < NF_OUTPUTS; i++) {
            direction[i] *= inverse_norm;
            y[i] -= excess * direction[i];
        }
    }
}

/* A value with its derivative in some direction. */
typedef struct {
    nf_vector value;
    nf_vector slope;
} nf_dual;

NF_INLINE nf_dual nf_abs_dual(nf_vector y, nf_vector dy) {
    nf_dual size;
    size.value = nf_abs(y);
    size.slope = nf_where(NF_MASK(size.value > 0), nf_times_sign(dy, y), nf_all(0));
    return size;
}

/* The weight of the component i in a pass, from its |y| and sigma. */
NF_INLINE nf_dual nf_weight(int pass, int i, nf_dual size, nf_dual sigma) {
    nf_dual room = pass > 0 && nf_is_nonnegative[i] ? size : sigma;
    nf_dual weight;
    if (pass == 1) {
        room.slope = nf_where(NF_MASK(room.value > sigma.value), sigma.slope, room.slope);
        room.value = nf_at_most(room.value, sigma.value);
    }
    room.value += NF_MIN_WEIGHT * sigma.value;
    room.slope += NF_MIN_WEIGHT * sigma.slope;
    if (pass < 2) {
        weight.value = sigma.value * room.value;
        weight.slope = sigma.slope * room.value + sigma.value * room.slope;
    } else {
        weight.value = room.value / nf_largest_coefficients[i];
        weight.slope = room.slope / nf_largest_coefficients[i];
    }
    return weight;
}

/* One projection. Its derivative is the same projection of dy + (dw / w) (new y - old y). */
NF_INLINE void nf_restore_invariants(int pass, const nf_dual *sigma, const nf_vector *start,
                                     nf_vector *y, const nf_vector *dstart, nf_vector *dy) {
    nf_vector weights[NF_OUTPUTS];
    nf_vector growth[NF_OUTPUTS];
    nf_vector before[NF_OUTPUTS];
    for (int i = 0; i < NF_OUTPUTS; i++) {
        const nf_dual size = nf_abs_dual(y[i], dy ? dy[i] : nf_all(0));
        const nf_dual weight = nf_weight(pass, i, size, sigma[i]);
        weights[i] = weight.value;
        growth[i] = nf_where(NF_MASK(weight.value > 0), weight.slope / weight.value, nf_all(0));
        before[i] = y[i];
    }
    nf_project(weights, start, y);
    if (!dy) return;
    for (int i = 0; i < NF_OUTPUTS; i++) dy[i] += growth[i] * (y[i] - before[i]);
    nf_project(weights, dstart, dy);
}

/* Returns whether a cut has broken an invariant. A start below zero is the limit in its place. */
NF_INLINE int nf_cut_off(const nf_vector *start, nf_vector *y, const nf_vector *dstart,
                         nf_vector *dy) {
    nf_bits was_cut = nf_to_bits(nf_all(0));
    for (int i = 0; i < NF_OUTPUTS; i++) {
        if (!nf_is_nonnegative[i]) continue;
        const nf_vector least = nf_at_most(start[i], nf_all(0));
        const nf_bits is_below = NF_MASK(y[i] < least);
        y[i] = nf_where(is_below, least, y[i]);
        if (dy) {
            const nf_vector dleast = nf_where(NF_MASK(start[i] > 0), nf_all(0), dstart[i]);
            dy[i] = nf_where(is_below, dleast, dy[i]);
        }
        was_cut |= is_below;
    }
    return NF_INVARIANTS > 0 && nf_any(was_cut);
}

/* Corrects the states y, and their derivatives dy unless that is NULL. */
NF_INLINE void nf_enforce(const nf_vector *start, nf_vector *y, const nf_vector *dstart,
                          nf_vector *dy) {
    nf_dual sigma[NF_OUTPUTS];
    if (!NF_HAS_CONSTRAINTS) return;
    for (int i = 0; i < NF_OUTPUTS; i++) {
        if (nf_is_constant[i]) y[i] = start[i];
        if (nf_is_constant[i] && dy) dy[i] = dstart[i];
        sigma[i] = nf_abs_dual(NF_IS_RELATIVE ? y[i] : nf_all(0), dy ? dy[i] : nf_all(0));
        sigma[i].value += nf_error_scale[i];
    }
    for (int pass = 0; pass < NF_PASSES; pass++) {
        if (NF_INVARIANTS > 0) nf_restore_invariants(pass, sigma, start, y, dstart, dy);
        if (!nf_cut_off(start, y, dstart, dy)) return;
    }
}

/* Turns the last link's u into the final states. */
static void nf_finish(const nf_vector *start, nf_vector *u) {
    nf_leave(u, NULL);
    nf_enforce(start, u, NULL, NULL);
}

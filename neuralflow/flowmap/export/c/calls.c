/* The calls. Each returns 0, or 1 if an input or a time is not covered. */

static void nf_fill_with_nan(size_t count, nf_real *y) {
    for (size_t i = 0; i < count; i++) y[i] = (nf_real)NAN;
}

/* Enters one point in all lanes, and returns whether it is covered. */
static int nf_enter_point(const nf_real *given, nf_vector *x, nf_vector *start, nf_vector *state) {
    for (int j = 0; j < NF_INPUTS; j++) x[j] = nf_all(given[j]);
    nf_enter(x, start, state);
    return nf_any(nf_covers(x, state));
}

static int nf_trajectory(const nf_real *given, size_t n_times, const nf_real *times, nf_real *y) {
    nf_vector x[NF_INPUTS];
    nf_vector start[NF_OUTPUTS];
    nf_vector state[NF_ENTRIES];
    nf_traveller point;
    int status = !nf_enter_point(given, x, start, state);
    memset(&point, 0, sizeof point);
    point.place.link = -1;
    for (int i = 0; i < NF_ENTRIES; i++) point.first_state[i] = NF_LANE(state[i], 0);

    /* The times lie along the lanes when the states are finished. */
    for (size_t first = 0; first < n_times; first += NF_LANES) {
        const int count = n_times - first < NF_LANES ? (int)(n_times - first) : NF_LANES;
        nf_place places[NF_LANES];
        nf_real lanes[NF_OUTPUTS][NF_LANES];
        nf_vector states[NF_OUTPUTS];
        memcpy(lanes, state, sizeof lanes); /* spare lanes keep the initial state */
        for (int lane = 0; lane < count; lane++) {
            const nf_real t = times[first + (size_t)lane];
            places[lane] = nf_locate(nf_covers_time(t) ? t : NF_LEAST_TIME);
        }
        for (int lane = 0; lane < count; lane++) {
            nf_real u[NF_OUTPUTS + NF_OVERRUN];
            nf_point_visit(&point, places[lane], u);
            for (int i = 0; i < NF_OUTPUTS; i++) lanes[i][lane] = u[i];
        }
        memcpy(states, lanes, sizeof states);
        nf_finish(start, states);
        memcpy(lanes, states, sizeof states);
        for (int lane = 0; lane < count; lane++) {
            const int is_covered = nf_covers_time(times[first + (size_t)lane]);
            nf_real *row = y + (first + (size_t)lane) * NF_OUTPUTS;
            for (int i = 0; i < NF_OUTPUTS; i++) row[i] = lanes[i][lane];
            if (!is_covered) nf_fill_with_nan(NF_OUTPUTS, row);
            status |= !is_covered;
        }
    }
    return status;
}

static int nf_point(const nf_real *x, nf_real t, nf_real *y) {
    return nf_trajectory(x, 1, &t, y);
}

#define NF_BLOCK_POINTS (NF_BLOCK_VECTORS * NF_LANES)

/* Evaluates a whole block of points. */
static int nf_block_of_points(nf_place place, const nf_real *theta, const nf_real *given,
                              nf_real *y, unsigned char *covered) {
    nf_vector start[NF_BLOCK_VECTORS][NF_OUTPUTS];
    nf_vector entries[NF_ENTRIES];
    nf_block state[NF_ENTRIES];
    nf_bits not_covered = nf_to_bits(nf_all(0));
    for (int b = 0; b < NF_BLOCK_VECTORS; b++) {
        nf_vector x[NF_INPUTS];
        for (int j = 0; j < NF_INPUTS; j++) {
            nf_vector column = nf_all(0);
            NF_UNROLLED
            for (int lane = 0; lane < NF_LANES; lane++)
                NF_LANE(column, lane) = given[(b * NF_LANES + lane) * NF_INPUTS + j];
            x[j] = column;
        }
        nf_enter(x, start[b], entries);
        for (int i = 0; i < NF_ENTRIES; i++) state[i].v[b] = entries[i];
        const nf_bits mask = nf_covers(x, entries);
        not_covered |= ~mask;
        for (int lane = 0; covered && lane < NF_LANES; lane++)
            covered[b * NF_LANES + lane] = NF_LANE(mask, lane) != 0;
    }
    nf_block_chain(place, theta, 0, state);
    for (int b = 0; b < NF_BLOCK_VECTORS; b++) {
        for (int i = 0; i < NF_OUTPUTS; i++) entries[i] = state[i].v[b];
        nf_finish(start[b], entries);
        for (int lane = 0; lane < NF_LANES; lane++)
            for (int i = 0; i < NF_OUTPUTS; i++)
                y[(b * NF_LANES + lane) * NF_OUTPUTS + i] = NF_LANE(entries[i], lane);
    }
    return nf_any(not_covered);
}

static int nf_batch(size_t n, const nf_real *x, nf_real t, nf_real *y, unsigned char *covered) {
    nf_real theta[NF_MAX_MOVING + NF_OVERRUN];
    const size_t rest = n % NF_BLOCK_POINTS;
    const size_t whole = n - rest;
    int status = 0;
    if (!nf_covers_time(t)) {
        nf_fill_with_nan(n * NF_OUTPUTS, y);
        if (covered) memset(covered, 0, n);
        return 1;
    }
    const nf_place place = nf_locate(t);
    nf_weights_at(place, theta);
    for (size_t first = 0; first < whole; first += NF_BLOCK_POINTS)
        status |= nf_block_of_points(place, theta, x + first * NF_INPUTS, y + first * NF_OUTPUTS,
                                     covered ? covered + first : NULL);
    if (rest) { /* the last block is filled up with copies of its points */
        nf_real last_x[NF_BLOCK_POINTS * NF_INPUTS];
        nf_real last_y[NF_BLOCK_POINTS * NF_OUTPUTS];
        unsigned char last_covered[NF_BLOCK_POINTS];
        memcpy(last_x, x + whole * NF_INPUTS, rest * NF_INPUTS * sizeof *x);
        for (size_t i = rest * NF_INPUTS; i < NF_BLOCK_POINTS * NF_INPUTS; i++)
            last_x[i] = last_x[i - rest * NF_INPUTS];
        status |= nf_block_of_points(place, theta, last_x, last_y, last_covered);
        memcpy(y + whole * NF_OUTPUTS, last_y, rest * NF_OUTPUTS * sizeof *y);
        if (covered) memcpy(covered + whole, last_covered, rest);
    }
    return status;
}

static int nf_jacobian(const nf_real *given, nf_real t, nf_real *y, nf_real *dy_dx) {
    nf_real theta[NF_MAX_MOVING + NF_OVERRUN];
    nf_vector x[NF_INPUTS];
    nf_vector start[NF_OUTPUTS];
    nf_vector first_state[NF_ENTRIES];
    if (!nf_covers_time(t)) {
        nf_fill_with_nan(NF_OUTPUTS, y);
        nf_fill_with_nan((size_t)NF_OUTPUTS * NF_INPUTS, dy_dx);
        return 1;
    }
    const int status = !nf_enter_point(given, x, start, first_state);
    const nf_place place = nf_locate(t);
    nf_weights_at(place, theta);

    /* The lane l of the vector b has the derivative by the input first + (b - 1) * NF_LANES + l. */
    for (int first = 0; first < NF_INPUTS; first += NF_BLOCK_POINTS - NF_LANES) {
        nf_vector dstart[NF_BLOCK_VECTORS][NF_OUTPUTS];
        nf_block state[NF_ENTRIES];
        for (int b = 1; b < NF_BLOCK_VECTORS; b++) {
            const int input = first + (b - 1) * NF_LANES;
            nf_vector dx[NF_INPUTS];
            nf_vector dstate[NF_ENTRIES];
            for (int j = 0; j < NF_INPUTS; j++) dx[j] = nf_all(0);
            for (int lane = 0; lane < NF_LANES && input + lane < NF_INPUTS; lane++)
                NF_LANE(dx[input + lane], lane) = 1;
            nf_enter_tangent(x, start, dx, dstart[b], dstate);
            for (int i = 0; i < NF_ENTRIES; i++) state[i].v[b] = dstate[i];
        }
        for (int i = 0; i < NF_ENTRIES; i++) state[i].v[0] = first_state[i];
        nf_block_chain(place, theta, 1, state);
        for (int b = 1; b < NF_BLOCK_VECTORS && first + (b - 1) * NF_LANES < NF_INPUTS; b++) {
            const int input = first + (b - 1) * NF_LANES;
            nf_vector u[NF_OUTPUTS];
            nf_vector du[NF_OUTPUTS];
            for (int i = 0; i < NF_OUTPUTS; i++) {
                u[i] = state[i].v[0];
                du[i] = state[i].v[b];
            }
            nf_leave(u, du);
            nf_enforce(start, u, dstart[b], du);
            for (int i = 0; i < NF_OUTPUTS; i++) {
                y[i] = NF_LANE(u[i], 0);
                for (int lane = 0; lane < NF_LANES && input + lane < NF_INPUTS; lane++)
                    dy_dx[i * NF_INPUTS + input + lane] = NF_LANE(du[i], lane);
            }
        }
    }
    return status;
}

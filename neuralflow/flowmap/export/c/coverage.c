/* Where the map was trained and checked.
 *
 * The inputs must lie in a box. The reference point z = (xi - center) * scale must lie in one of
 * the balls that cover the cloud, if there is one, and in no ball around a failed trajectory.
 */

/* Each ball is stored as its centre, followed by its squared radius. */
static nf_bits nf_in_any_ball(const nf_real *balls, int count, const nf_vector *z) {
    const int balls_between_looks = 16;
    nf_bits found = nf_to_bits(nf_all(0));
    for (int k = 0; k < count; k++) {
        const nf_real *ball = balls + k * (NF_INPUTS + 1);
        nf_vector squared_distance = nf_all(0);
        for (int j = 0; j < NF_INPUTS; j++) squared_distance += (z[j] - ball[j]) * (z[j] - ball[j]);
        found |= NF_MASK(squared_distance <= ball[NF_INPUTS]);
        if ((k + 1) % balls_between_looks == 0 && !nf_any(~found)) break;
    }
    return found;
}

/* The mask of the covered points, from their inputs x and the chain states that nf_enter gave. */
NF_INLINE nf_bits nf_covers(const nf_vector *x, const nf_vector *state) {
    const nf_vector *xi = NF_CARRIED > 0 ? state + NF_OUTPUTS : x;
    nf_bits covered = ~nf_to_bits(nf_all(0));
    nf_vector z[NF_INPUTS];
    for (int j = 0; j < NF_INPUTS; j++) {
        covered &= NF_MASK(x[j] >= nf_low[j]) & NF_MASK(x[j] <= nf_high[j]);
        z[j] = (xi[j] - nf_reference_center[j]) * nf_reference_scale[j];
    }
    if (NF_CLOUD_BALLS > 0) covered &= nf_in_any_ball(nf_cloud, NF_CLOUD_BALLS, z);
    if (NF_HOLES > 0) covered &= ~nf_in_any_ball(nf_holes, NF_HOLES, z);
    return covered;
}

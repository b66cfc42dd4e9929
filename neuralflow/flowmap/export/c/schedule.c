/* From a time to the link and the step that cover it. */

typedef struct {
    int link;
    int repeat; /* how many applications of the same link come before */
    int step;
    nf_real s;
} nf_place;

/* The step that stands for a link's end. */
#define NF_AT_END (-1)

NF_INLINE int nf_covers_time(nf_real t) {
    return t >= NF_LEAST_TIME && t <= NF_MOST_TIME;
}

/* Both searches are bisections. A time between two links belongs to the later. */
NF_INLINE nf_place nf_locate(nf_real t) {
    nf_real given = NF_DIRECTION * t;
    nf_place place = {0, 0, 0, 0};
    if (given < nf_links[0].start) given = nf_links[0].start;
    for (int count = NF_LINKS; count > 1; count -= count / 2)
        place.link += nf_links[place.link + count / 2].start <= given ? count / 2 : 0;

    const nf_link *link = nf_links + place.link;
    if (link->repeats > 1) place.repeat = (int)((given - link->start) / link->period);
    if (place.repeat >= link->repeats) place.repeat = link->repeats - 1;
    if (place.repeat < 0) place.repeat = 0;

    const nf_real tau = given - (nf_real)place.repeat * link->period;
    const nf_real *ends = nf_numbers + link->step_ends;
    for (int count = link->steps; count > 1; count -= count / 2)
        place.step += ends[place.step + count / 2] < tau ? count / 2 : 0;
    if (tau >= ends[place.step + 1]) place.s = 1;
    else if (tau > ends[place.step])
        place.s = (tau - ends[place.step]) / (ends[place.step + 1] - ends[place.step]);
    return place;
}

/* How many whole applications of a link come before the place. */
NF_INLINE int nf_repeats_before(nf_place place, int link) {
    return link < place.link ? nf_links[link].repeats : place.repeat;
}

NF_INLINE int nf_layer_size(const nf_layer *layer) {
    return (layer->inputs + 1) * NF_ROW(layer->outputs);
}

/* The polynomials of a moving layer, for one step and one network. */
NF_INLINE const nf_real *nf_polynomials(const nf_link *link, const nf_layer *layer, int step,
                                        int network) {
    const int before = step * link->networks + network;
    const int size = (layer->inputs + 1) * NF_ROW(NF_TERMS * layer->outputs);
    return nf_numbers + layer->polynomials + before * size;
}

/* Horner's rule for `count` polynomials, with coefficients [NF_TERMS][count]. */
NF_INLINE void nf_horner(const nf_real *coefficients, int count, nf_real s, nf_real *values) {
    for (int j = 0; j < count; j += NF_LANES) {
        nf_vector sum = nf_load(coefficients + (NF_TERMS - 1) * count + j);
        NF_UNROLLED
        for (int p = NF_TERMS - 2; p >= 0; p--)
            sum = sum * s + nf_load(coefficients + p * count + j);
        nf_store(values + j, sum);
    }
}

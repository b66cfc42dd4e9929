/* The links on one point, with the neurons along the lanes.
 *
 * A moving layer is linear in its coefficients. So one product gives the polynomials of its
 * outputs, and Horner's rule on those saves forming the weights.
 */

/* So many vectors of out = W in + b. The rows are dealt out to several partial sums, so that there
 * are enough independent ones to hide the latency of a multiplication.
 */
NF_INLINE void nf_product_part(int vectors, const nf_real *weights, int inputs, int stride,
                               const nf_real *in, nf_real *out) {
    const int partial_sums = vectors > 2 ? 2 : 4;
    const nf_real *row = weights;
    nf_vector sums[4][4];
    int i = 0;
    NF_UNROLLED
    for (int v = 0; v < vectors; v++) {
        sums[0][v] = nf_load(weights + inputs * stride + v * NF_LANES);
        NF_UNROLLED
        for (int k = 1; k < partial_sums; k++) sums[k][v] = nf_all(0);
    }
    for (; i + partial_sums <= inputs; i += partial_sums) {
        NF_UNROLLED
        for (int k = 0; k < partial_sums; k++, row += stride) {
            NF_UNROLLED
            for (int v = 0; v < vectors; v++) sums[k][v] += in[i + k] * nf_load(row + v * NF_LANES);
        }
    }
    for (; i < inputs; i++, row += stride) {
        NF_UNROLLED
        for (int v = 0; v < vectors; v++) sums[1][v] += in[i] * nf_load(row + v * NF_LANES);
    }
    NF_UNROLLED
    for (int v = 0; v < vectors; v++) {
        NF_UNROLLED
        for (int k = 1; k < partial_sums; k++) sums[0][v] += sums[k][v];
        nf_store(out + v * NF_LANES, sums[0][v]);
    }
}

/* out = W in + b, for rows of weights with so many columns. */
static void nf_product(const nf_real *weights, int inputs, int columns, const nf_real *in,
                       nf_real *out) {
    const int stride = NF_ROW(columns);
    int j = 0;
    for (; columns - j > 3 * NF_LANES; j += 4 * NF_LANES)
        nf_product_part(4, weights + j, inputs, stride, in, out + j);
    if (columns - j > 2 * NF_LANES) nf_product_part(3, weights + j, inputs, stride, in, out + j);
    else if (columns - j > NF_LANES) nf_product_part(2, weights + j, inputs, stride, in, out + j);
    else if (columns - j > 0) nf_product_part(1, weights + j, inputs, stride, in, out + j);
}

/* What the evaluation of one link keeps, so that the next time may use it again. */
typedef struct {
    nf_real features[NF_MAX_FEATURES + NF_OVERRUN]; /* [network][the last layer's inputs] */
    nf_real terms[NF_TERMS * NF_OUTPUTS + 2 * NF_OVERRUN]; /* [network][NF_TERMS][outputs] */
    nf_real hidden[2][NF_MAX_WIDTH + NF_OVERRUN];
    nf_real hidden_terms[NF_TERMS * NF_MAX_MOVING_WIDTH + 2 * NF_OVERRUN];
} nf_workspace;

/* Sets the inputs of the link's last layer. */
static void nf_point_features(const nf_link *link, int step, nf_real s, const nf_real *state,
                              nf_workspace *work) {
    const int k = link->read_count;
    const int feature_count = nf_layers[link->last_layer].inputs;
    for (int network = 0; network < link->networks; network++) {
        nf_real *features = work->features + network * feature_count;
        nf_real w[NF_MAX_READS];
        const nf_real *in = w;
        for (int i = 0; i < k; i++)
            w[i] = state[nf_reads[link->reads + network * k + i]] -
                   nf_numbers[link->center + network * k + i];
        for (int index = link->first_layer; index < link->last_layer; index++) {
            const nf_layer *layer = nf_layers + index;
            nf_real *out = index + 1 < link->last_layer ? work->hidden[index % 2] : features;
            if (step == NF_AT_END || layer->polynomials < 0) {
                const nf_real *weights = nf_numbers + layer->weights;
                nf_product(weights + network * nf_layer_size(layer), layer->inputs, layer->outputs,
                           in, out);
            } else {
                nf_product(nf_polynomials(link, layer, step, network), layer->inputs,
                           NF_TERMS * layer->outputs, in, work->hidden_terms);
                nf_horner(work->hidden_terms, layer->outputs, s, out);
            }
            for (int j = 0; j < layer->outputs; j += NF_LANES)
                nf_store(out + j, nf_activation(nf_load(out + j)));
            in = out;
        }
        if (link->has_bypass || link->first_layer == link->last_layer)
            for (int i = 0; i < k; i++) features[feature_count - k + i] = w[i];
    }
}

NF_INLINE int nf_has_terms(const nf_link *link, int step) {
    return step != NF_AT_END && nf_layers[link->last_layer].polynomials >= 0;
}

/* Sets the last layer's outputs, which are polynomials if it moves. */
static void nf_point_terms(const nf_link *link, int step, nf_workspace *work) {
    const nf_layer *layer = nf_layers + link->last_layer;
    const int has_terms = nf_has_terms(link, step);
    const int columns = has_terms ? NF_TERMS * layer->outputs : layer->outputs;
    for (int network = 0; network < link->networks; network++) {
        const nf_real *weights = nf_numbers + layer->weights + network * nf_layer_size(layer);
        if (has_terms) weights = nf_polynomials(link, layer, step, network);
        nf_product(weights, layer->inputs, columns, work->features + network * layer->inputs,
                   work->terms + network * columns);
    }
}

/* Sets u, which has room for an overrun. */
NF_INLINE void nf_point_result(const nf_link *link, int step, nf_real s, const nf_real *state,
                               const nf_workspace *work, nf_real *u) {
    const int outputs = nf_layers[link->last_layer].outputs;
    if (!nf_has_terms(link, step)) memcpy(u, work->terms, NF_OUTPUTS * sizeof *u);
    for (int network = 0; nf_has_terms(link, step) && network < link->networks; network++)
        nf_horner(work->terms + network * NF_TERMS * outputs, outputs, s, u + network * outputs);
    for (int i = 0; link->is_residual && i < NF_OUTPUTS; i++) u[i] += state[i];
}

/* Takes the chain state from the application of the place `from` to that of `to`. */
static void nf_point_advance(nf_place from, nf_place to, nf_real *state, nf_workspace *work) {
    nf_real u[NF_OUTPUTS + NF_OVERRUN];
    for (int index = from.link; index <= to.link; index++) {
        const nf_link *link = nf_links + index;
        const int first = index == from.link ? from.repeat : 0;
        for (int repeat = first; repeat < nf_repeats_before(to, index); repeat++) {
            nf_point_features(link, NF_AT_END, 0, state, work);
            nf_point_terms(link, NF_AT_END, work);
            nf_point_result(link, NF_AT_END, 0, state, work, u);
            memcpy(state, u, NF_OUTPUTS * sizeof *u);
        }
    }
}

/* One point on its way through the chain. */
typedef struct {
    nf_real first_state[NF_ENTRIES];
    nf_real state[NF_ENTRIES]; /* that enters the application of `place` */
    nf_place place;            /* its link is -1 before the first time */
    nf_workspace work;
} nf_traveller;

/* Sets u at a place. Only what differs from the place before is computed anew. */
NF_INLINE void nf_point_visit(nf_traveller *point, nf_place place, nf_real *u) {
    const nf_link *link = nf_links + place.link;
    const nf_place last = point->place;
    const int is_same = place.link == last.link && place.repeat == last.repeat;
    const int hidden_layers_move =
        link->first_layer < link->last_layer && nf_layers[link->first_layer].polynomials >= 0;
    if (!is_same) {
        const int is_later =
            place.link > last.link || (place.link == last.link && place.repeat > last.repeat);
        nf_place from = last;
        if (!is_later || last.link < link->first_link) {
            from.link = link->first_link;
            from.repeat = 0;
            memcpy(point->state, point->first_state, sizeof point->state);
        }
        nf_point_advance(from, place, point->state, &point->work);
    }
    if (!is_same || hidden_layers_move)
        nf_point_features(link, place.step, place.s, point->state, &point->work);
    if (!is_same || hidden_layers_move || place.step != last.step)
        nf_point_terms(link, place.step, &point->work);
    nf_point_result(link, place.step, place.s, point->state, &point->work, u);
    point->place = place;
}

/* The links at one time, on a block of points, which lie along the lanes of several vectors.
 *
 * For a Jacobian, the block's first vector has the one point in all its lanes, and each lane of the
 * others has the derivative by one input. This is differentiation in forward mode.
 */

/* With two neurons at a time there are eight independent sums, which keep the multipliers busy. */
#define NF_BLOCK_VECTORS 4
#define NF_BLOCK_NEURONS 2

typedef struct {
    nf_vector v[NF_BLOCK_VECTORS];
} nf_block;

/* Sets theta to the moving layers of the place's link, one after another. */
static void nf_weights_at(nf_place place, nf_real *theta) {
    const nf_link *link = nf_links + place.link;
    theta[0] = 0; /* if no layer moves, compilers would warn that theta is not set */
    for (int index = link->first_layer; index <= link->last_layer; index++) {
        const nf_layer *layer = nf_layers + index;
        if (layer->polynomials < 0) continue;
        const nf_real *coefficients = nf_polynomials(link, layer, place.step, 0);
        for (int row = 0; row < link->networks * (layer->inputs + 1); row++) {
            nf_horner(coefficients, layer->outputs, place.s, theta);
            theta[layer->outputs] = 0; /* a layer of odd width reads one number more */
            coefficients += NF_ROW(NF_TERMS * layer->outputs);
            theta += NF_ROW(layer->outputs);
        }
    }
}

/* out = W in + b, with the activation for a hidden layer. A derivative has no bias. */
NF_INLINE void nf_block_layer(const nf_layer *layer, const nf_real *weights, int is_hidden,
                              int has_tangents, const nf_block *in, nf_block *out) {
    const int inputs = layer->inputs;
    const int outputs = layer->outputs;
    const int row = NF_ROW(outputs);
    for (int j = 0; j < outputs; j += NF_BLOCK_NEURONS) {
        nf_vector sums[NF_BLOCK_NEURONS][NF_BLOCK_VECTORS];
        NF_UNROLLED
        for (int n = 0; n < NF_BLOCK_NEURONS; n++) {
            NF_UNROLLED
            for (int b = 0; b < NF_BLOCK_VECTORS; b++)
                sums[n][b] = nf_all(has_tangents && b > 0 ? 0 : weights[inputs * row + j + n]);
        }
        for (int i = 0; i < inputs; i++) {
            NF_UNROLLED
            for (int n = 0; n < NF_BLOCK_NEURONS; n++) {
                NF_UNROLLED
                for (int b = 0; b < NF_BLOCK_VECTORS; b++)
                    sums[n][b] += weights[i * row + j + n] * in[i].v[b];
            }
        }
        NF_UNROLLED
        for (int n = 0; n < NF_BLOCK_NEURONS; n++) {
            NF_UNROLLED
            for (int b = 0; b < NF_BLOCK_VECTORS; b++) out[j + n].v[b] = sums[n][b];
        }
    }
    for (int j = 0; is_hidden && j < outputs; j++) {
        nf_vector *v = out[j].v;
        if (has_tangents) {
            const nf_vector slope = nf_activation_slope(v[0]);
            for (int b = 1; b < NF_BLOCK_VECTORS; b++) v[b] *= slope;
            v[0] = nf_activation(v[0]);
        } else {
            NF_UNROLLED
            for (int b = 0; b < NF_BLOCK_VECTORS; b++) v[b] = nf_activation(v[b]);
        }
    }
}

/* Applies a link once, with the moving layers theta, or with NULL as it is at its end. */
static void nf_block_link(const nf_link *link, const nf_real *theta, int has_tangents,
                          nf_block *state) {
    nf_block w[NF_MAX_READS];
    nf_block hidden[NF_HIDDEN_BUFFERS][NF_MAX_WIDTH + NF_BLOCK_NEURONS];
    nf_block u[NF_OUTPUTS + NF_BLOCK_NEURONS];
    const int k = link->read_count;
    for (int network = 0; network < link->networks; network++) {
        const nf_real *moving = theta;
        nf_block *in = w;
        for (int i = 0; i < k; i++) {
            const nf_block *entry = state + nf_reads[link->reads + network * k + i];
            const nf_real center = nf_numbers[link->center + network * k + i];
            NF_UNROLLED
            for (int b = 0; b < NF_BLOCK_VECTORS; b++)
                w[i].v[b] = entry->v[b] - (has_tangents && b > 0 ? 0 : center);
        }
        for (int index = link->first_layer; index <= link->last_layer; index++) {
            const nf_layer *layer = nf_layers + index;
            const int is_hidden = index < link->last_layer;
            const nf_real *weights = nf_numbers + layer->weights;
            nf_block *out = u + network * layer->outputs;
            if (moving && layer->polynomials >= 0) {
                weights = moving;
                moving += link->networks * nf_layer_size(layer);
            }
            if (is_hidden) out = hidden[index % NF_HIDDEN_BUFFERS];
            else if (link->has_bypass) memcpy(in + layer->inputs - k, w, (size_t)k * sizeof *w);
            weights += network * nf_layer_size(layer);
            nf_block_layer(layer, weights, is_hidden, has_tangents, in, out);
            in = out;
        }
    }
    for (int i = 0; i < NF_OUTPUTS; i++) {
        NF_UNROLLED
        for (int b = 0; b < NF_BLOCK_VECTORS; b++)
            state[i].v[b] = link->is_residual ? state[i].v[b] + u[i].v[b] : u[i].v[b];
    }
}

/* Takes the chain states from the start to the place, whose moving layers are theta. */
static void nf_block_chain(nf_place place, const nf_real *theta, int has_tangents,
                           nf_block *state) {
    for (int link = nf_links[place.link].first_link; link <= place.link; link++)
        for (int repeat = 0; repeat < nf_repeats_before(place, link); repeat++)
            nf_block_link(nf_links + link, NULL, has_tangents, state);
    nf_block_link(nf_links + place.link, theta, has_tangents, state);
}

/* The map is a chain of links, each a small network for a part of the interval.
 *
 * A link reads w = state[reads] - center, and gives the first NF_OUTPUTS entries of the state anew:
 *
 *     a_0 = w,    a_(k+1) = activation(W_k a_k + b_k),    u = state + W (a, w) + b.
 *
 * The last layer reads w only if the link has a bypass, and the state is added only if the link is
 * residual. A link has one network, or one for each output. The weights of a moving layer are a
 * polynomial on each step of time, in the fraction s of that step.
 *
 * The hidden layers are stored times -1 / ln 2, since powers of 2 are the cheapest to compute.
 * Times are held as tau = NF_DIRECTION * t, which rises along the chain.
 */

typedef enum { NF_SIGMOID, NF_SILU, NF_GELU, NF_SOFTPLUS } nf_activation_kind;

/* A row of weights is filled up to this length, so that whole vectors can be read from aligned
 * addresses.
 */
#define NF_ROW(columns) (((columns) + NF_ROW_MULTIPLE - 1) / NF_ROW_MULTIPLE * NF_ROW_MULTIPLE)
#ifdef __GNUC__
#define NF_ALIGNED __attribute__((aligned(64)))
#else
#define NF_ALIGNED
#endif

/* The offsets are into nf_numbers. Both arrays have a row for each input, and then the bias. */
typedef struct {
    int inputs;
    int outputs;
    int weights;     /* [network][row][outputs], as they are at the link's end */
    int polynomials; /* [step][network][row][NF_TERMS * outputs], or -1 for a fixed layer */
} nf_layer;

typedef struct {
    nf_real start;
    nf_real period; /* the length of one application */
    int repeats;
    int first_link; /* of those that this one needs: the last that reads the map's inputs */
    int networks;
    int read_count;
    int reads;  /* the offset of [network][entry] in nf_reads */
    int center; /* the same in nf_numbers */
    int has_bypass;
    int is_residual;
    int first_layer; /* in nf_layers */
    int last_layer;
    int steps;
    int step_ends; /* the offset of [steps + 1] in nf_numbers */
} nf_link;

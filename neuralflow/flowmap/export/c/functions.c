/* Elementary functions on vectors, accurate to a few roundings. Those of the C library take one
 * number at a time.
 */

#define NF_IS_DOUBLE (NF_MANTISSA_BITS > 23)
#define NF_LN_2 ((nf_real)0.6931471805599453094)
#define NF_SQRT_HALF ((nf_real)0.7071067811865475244)
/* The last bit of this number is worth 1. */
#define NF_ROUNDER ((nf_real)((nf_word)3 << (NF_MANTISSA_BITS - 1)))

/* exp(a) = scale * (even + odd) / (even - odd) */
typedef struct {
    nf_vector scale;
    nf_vector even;
    nf_vector odd;
} nf_exponential;

/* With a = n ln 2 + r and |r| <= ln 2 / 2, the scale is 2^n, and the quotient is the diagonal Pade
 * approximant of exp(r). Its relative error is below 1e-15 for the degree 5, and 1e-8 for 3. The
 * argument is first limited to [-limit, limit].
 */
NF_INLINE nf_exponential nf_exp(nf_vector a, nf_real limit) {
    const nf_real rounder = NF_ROUNDER + NF_EXPONENT_BIAS;
    const nf_vector limited = nf_at_most(nf_at_least(a, nf_all(-limit)), nf_all(limit));
    const nf_vector rounded = limited * (1 / NF_LN_2) + rounder; /* its low bits are n + bias */
    const nf_vector r = limited - (rounded - rounder) * NF_LN_2;
    const nf_vector r2 = r * r;
    nf_exponential e;
    e.scale = nf_from_bits(nf_to_bits(rounded) << NF_MANTISSA_BITS);
    if (NF_IS_DOUBLE) {
        e.even = 1 + r2 * ((nf_real)(1.0 / 9) + r2 * (nf_real)(1.0 / 1008));
        e.odd = r * ((nf_real)0.5 + r2 * ((nf_real)(1.0 / 72) + r2 * (nf_real)(1.0 / 30240)));
    } else {
        e.even = 1 + r2 * (nf_real)0.1;
        e.odd = r * ((nf_real)0.5 + r2 * (nf_real)(1.0 / 120));
    }
    return e;
}

/* Beyond this argument the logistic function is 0 or 1, to far below rounding. */
#define NF_SATURATION 50

/* 1 / (1 + exp(-a)), with one division. */
NF_INLINE nf_vector nf_logistic(nf_vector a) {
    const nf_exponential e = nf_exp(a, NF_SATURATION);
    const nf_vector numerator = e.scale * (e.even + e.odd);
    return numerator / (numerator + (e.even - e.odd));
}

/* In this form nothing cancels near zero, where the scale is 1. */
static nf_vector nf_sinh(nf_vector a) {
    const nf_exponential e = nf_exp(a, (NF_EXPONENT_BIAS - 3) * NF_LN_2);
    const nf_vector inverse = 1 / e.scale;
    const nf_vector even2 = e.even * e.even;
    const nf_vector odd2 = e.odd * e.odd;
    const nf_vector sum =
        (e.scale - inverse) * (even2 + odd2) + 2 * (e.scale + inverse) * e.even * e.odd;
    return sum / (2 * (even2 - odd2));
}

/* For a > 0. With a = 2^n f, where f is within a factor sqrt(2) of 1, and q = (f - 1) / (f + 1),
 * log(a) = n ln 2 + 2 (q + q^3 / 3 + q^5 / 5 + ...).
 */
static nf_vector nf_log(nf_vector a) {
    const int terms = NF_IS_DOUBLE ? 10 : 5;
    const nf_bits one = nf_to_bits(nf_all(1));
    const nf_bits exponent =
        (nf_to_bits(a) + one - nf_to_bits(nf_all(NF_SQRT_HALF))) >> NF_MANTISSA_BITS;
    const nf_vector f = nf_from_bits(nf_to_bits(a) + one - (exponent << NF_MANTISSA_BITS));
    const nf_vector n =
        nf_from_bits(nf_to_bits(nf_all(NF_ROUNDER)) + exponent) - (NF_ROUNDER + NF_EXPONENT_BIAS);
    const nf_vector q = (f - 1) / (f + 1);
    const nf_vector q2 = q * q;
    nf_vector series = nf_all(0);
    NF_UNROLLED
    for (int k = terms - 1; k >= 0; k--) series = series * q2 + (nf_real)(2.0 / (2 * k + 1));
    return n * NF_LN_2 + q * series + (a - a); /* the bracket passes on NaN */
}

/* log(1 + a). The quotient restores what the rounding of 1 + a has lost. */
static nf_vector nf_log1p(nf_vector a) {
    const nf_vector sum = 1 + a;
    return nf_log(sum) + (a - (sum - 1)) / sum;
}

/* sqrt(1 + a^2), by Newton's method for its inverse. Halving the exponent starts it within 9%. */
static nf_vector nf_hypot1(nf_vector a) {
    const nf_vector square = 1 + a * a;
    const nf_bits one = nf_to_bits(nf_all(1));
    nf_vector inverse = nf_from_bits(one + (one >> 1) - (nf_to_bits(square) >> 1));
    NF_UNROLLED
    for (int k = 0; k < 5; k++)
        inverse = inverse * ((nf_real)1.5 - (nf_real)0.5 * square * inverse * inverse);
    return square * inverse;
}

static nf_vector nf_asinh(nf_vector a) {
    return nf_times_sign(nf_log1p(nf_abs(a) + a * a / (1 + nf_hypot1(a))), a);
}

/* The normal distribution function. */
static nf_vector nf_normal(nf_vector a) {
    for (int lane = 0; lane < NF_LANES; lane++)
        NF_LANE(a, lane) = (nf_real)(erfc((double)(-NF_SQRT_HALF * NF_LANE(a, lane))) / 2);
    return a;
}

static nf_vector nf_exp_of_negative(nf_vector a) {
    const nf_exponential e = nf_exp(a, NF_SATURATION);
    return e.scale * (e.even + e.odd) / (e.even - e.odd);
}

NF_INLINE nf_vector nf_activation(nf_vector a) {
    if (NF_ACTIVATION == NF_SIGMOID) return nf_logistic(a);
    if (NF_ACTIVATION == NF_SILU) return a * nf_logistic(a);
    if (NF_ACTIVATION == NF_GELU) return a * nf_normal(a);
    return nf_where(NF_MASK(a > NF_SOFTPLUS_THRESHOLD), a,
                    nf_at_least(a, nf_all(0)) + nf_log1p(nf_exp_of_negative(-nf_abs(a))));
}

static nf_vector nf_activation_slope(nf_vector a) {
    const nf_real inverse_root_two_pi = (nf_real)0.3989422804014326779;
    const nf_vector sigma = nf_logistic(a);
    if (NF_ACTIVATION == NF_SIGMOID) return sigma * (1 - sigma);
    if (NF_ACTIVATION == NF_SILU) return sigma * (1 + a * (1 - sigma));
    if (NF_ACTIVATION == NF_GELU)
        return nf_normal(a) + inverse_root_two_pi * a * nf_exp_of_negative(-a * a / 2);
    return nf_where(NF_MASK(a > NF_SOFTPLUS_THRESHOLD), nf_all(1), sigma);
}

/* Elementary functions on vectors, accurate to a few roundings. Those of the C library take one
 * number at a time.
 */

#define NF_IS_DOUBLE (NF_MANTISSA_BITS > 23)
#define NF_LN_2 ((nf_real)0.6931471805599453094)
#define NF_SQRT_HALF ((nf_real)0.7071067811865475244)
/* The last bit of this number is worth 1. */
#define NF_ROUNDER ((nf_real)((nf_word)3 << (NF_MANTISSA_BITS - 1)))

/* 2^a = scale * (even + odd) / (even - odd) */
typedef struct {
    nf_vector scale;
    nf_vector even;
    nf_vector odd;
} nf_power;

/* With a = n + r and |r| <= 1/2, the scale is 2^n. The quotient is the diagonal Pade approximant of
 * exp(x) at x = r ln 2. Its degree is 5 for a relative error of 1e-15, or 3 for 1e-8:
 *
 *     even = 30240 + 3360 x^2 + 30 x^4,    odd = 15120 x + 420 x^3 + x^5,
 *     even = 120 + 12 x^2,                 odd = 60 x + x^3.
 *
 * Both parts are divided by the leading power of ln 2, which saves a product. The argument is first
 * limited to [-limit, limit].
 */
NF_INLINE nf_power nf_power_of_two(nf_vector a, nf_real limit) {
    const double c = 1 / 0.6931471805599453094;
    const double c2 = c * c;
    const nf_real rounder = NF_ROUNDER + NF_EXPONENT_BIAS;
    const nf_vector limited = nf_at_most(nf_at_least(a, nf_all(-limit)), nf_all(limit));
    const nf_vector rounded = limited + rounder; /* its low bits are n + bias */
    const nf_vector r = limited - (rounded - rounder);
    const nf_vector r2 = r * r;
    nf_power power;
    power.scale = nf_from_bits(nf_to_bits(rounded) << NF_MANTISSA_BITS);
    if (NF_IS_DOUBLE) {
        power.even = (r2 * (nf_real)(30 * c) + (nf_real)(3360 * c * c2)) * r2 +
                     (nf_real)(30240 * c * c2 * c2);
        power.odd = (r2 + (nf_real)(420 * c2)) * r2 + (nf_real)(15120 * c2 * c2);
    } else {
        power.even = r2 * (nf_real)(12 * c) + (nf_real)(120 * c * c2);
        power.odd = r2 + (nf_real)(60 * c2);
    }
    power.odd *= r;
    return power;
}

/* Beyond this exponent, 2^-a is far below rounding. */
#define NF_SATURATION 72

/* 2^a, for a <= 0. */
static nf_vector nf_decay(nf_vector a) {
    const nf_power p = nf_power_of_two(a, NF_SATURATION);
    return p.scale * (p.even + p.odd) / (p.even - p.odd);
}

/* 1 / (1 + 2^a), with one division. */
NF_INLINE nf_vector nf_logistic(nf_vector a) {
    const nf_power p = nf_power_of_two(a, NF_SATURATION);
    const nf_vector numerator = p.even - p.odd;
    return numerator / (numerator + p.scale * (p.even + p.odd));
}

/* In this form nothing cancels near zero, where the scale is 1. */
static nf_vector nf_sinh(nf_vector a) {
    const nf_power p = nf_power_of_two(a * (1 / NF_LN_2), NF_EXPONENT_BIAS - 2);
    const nf_vector inverse = nf_from_bits(2 * nf_to_bits(nf_all(1)) - nf_to_bits(p.scale));
    const nf_vector even2 = p.even * p.even;
    const nf_vector odd2 = p.odd * p.odd;
    const nf_vector half = (nf_real)0.5 / (even2 - odd2);
    return (p.scale - inverse) * (half * (even2 + odd2)) +
           (p.scale + inverse) * (2 * half * p.even * p.odd);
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

/* Above this, 1 + a^2 is a^2 to rounding. Its square still fits into a float. */
#define NF_LARGE ((nf_real)1e18)

/* sqrt(1 + a^2), by Newton's method for its inverse. Halving the exponent starts it within 9%. */
static nf_vector nf_hypot1(nf_vector a) {
    const nf_vector limited = nf_at_most(nf_abs(a), nf_all(NF_LARGE));
    const nf_vector square = 1 + limited * limited;
    const nf_bits one = nf_to_bits(nf_all(1));
    nf_vector inverse = nf_from_bits(one + (one >> 1) - (nf_to_bits(square) >> 1));
    NF_UNROLLED
    for (int k = 0; k < 5; k++)
        inverse = inverse * ((nf_real)1.5 - (nf_real)0.5 * square * inverse * inverse);
    return nf_at_least(square * inverse, nf_abs(a));
}

/* For a >= 0 it is log(1 + a + a^2 / (1 + sqrt(1 + a^2))). */
static nf_vector nf_asinh(nf_vector a) {
    const nf_vector size = nf_abs(a);
    return nf_times_sign(nf_log1p(size + size * (size / (1 + nf_hypot1(a)))), a);
}

/* The normal distribution function. */
static nf_vector nf_normal(nf_vector a) {
    for (int lane = 0; lane < NF_LANES; lane++)
        NF_LANE(a, lane) = (nf_real)(erfc((double)(-NF_SQRT_HALF * NF_LANE(a, lane))) / 2);
    return a;
}

/* The activation at a. The hidden layers' weights are scaled so that they give e = -a / ln 2. */
NF_INLINE nf_vector nf_activation(nf_vector e) {
    const nf_vector a = -NF_LN_2 * e;
    if (NF_ACTIVATION == NF_SIGMOID) return nf_logistic(e);
    if (NF_ACTIVATION == NF_SILU) return a * nf_logistic(e);
    if (NF_ACTIVATION == NF_GELU) return a * nf_normal(a);
    return nf_where(NF_MASK(a > NF_SOFTPLUS_THRESHOLD), a,
                    nf_at_least(a, nf_all(0)) + nf_log1p(nf_decay(-nf_abs(e))));
}

/* Its derivative by e. */
static nf_vector nf_activation_slope(nf_vector e) {
    const nf_real inverse_root_two_pi = (nf_real)0.3989422804014326779;
    const nf_vector a = -NF_LN_2 * e;
    const nf_vector sigma = nf_logistic(e);
    nf_vector slope = sigma * (1 - sigma);
    if (NF_ACTIVATION == NF_SILU) slope = sigma + a * slope;
    if (NF_ACTIVATION == NF_GELU)
        slope = nf_normal(a) + inverse_root_two_pi * a * nf_decay(a * e / 2);
    if (NF_ACTIVATION == NF_SOFTPLUS)
        slope = nf_where(NF_MASK(a > NF_SOFTPLUS_THRESHOLD), nf_all(1), sigma);
    return -NF_LN_2 * slope;
}

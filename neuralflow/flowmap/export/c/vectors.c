/* Vectors.
 *
 * An nf_vector holds NF_LANES numbers, on which the arithmetic operators act lane by lane. With GCC
 * and Clang it is as wide as the registers of the target. With any other compiler, or if NF_SCALAR
 * is defined, it is one number, and this file is ISO C alone. Loops run over whole vectors, so
 * arrays have NF_OVERRUN spare entries.
 */

/* The functions below round by adding a large number, which must not be optimized away. */
#if defined(__clang__) && __clang_major__ >= 13
#pragma clang fp reassociate(off)
#endif
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST) || \
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#if defined(__clang__) || defined(_MSC_VER)
#pragma float_control(precise, on)
#else
#pragma GCC optimize("no-fast-math")
#endif
#endif
#if FLT_EVAL_METHOD == 2
#error "This file needs IEEE rounding. Compile it with -msse2 -mfpmath=sse."
#endif

#if defined(__GNUC__) && !defined(NF_SCALAR)
#if defined(__AVX512F__)
#define NF_VECTOR_BYTES 64
#elif defined(__AVX2__)
#define NF_VECTOR_BYTES 32
#else
#define NF_VECTOR_BYTES 16
#endif
typedef nf_real nf_vector __attribute__((vector_size(NF_VECTOR_BYTES)));
typedef nf_word nf_bits __attribute__((vector_size(NF_VECTOR_BYTES)));
#define NF_LANES (NF_VECTOR_BYTES / (int)sizeof(nf_real))
#define NF_LANE(vector, lane) ((vector)[lane])
#define NF_MASK(comparison) ((nf_bits)(comparison))
#define NF_INLINE static inline __attribute__((always_inline))
#else
typedef nf_real nf_vector;
typedef nf_word nf_bits;
#define NF_LANES 1
#define NF_LANE(vector, lane) (vector)
#define NF_MASK(comparison) ((comparison) ? ~(nf_bits)0 : (nf_bits)0)
#define NF_INLINE static inline
#endif

#if !defined(NF_SCALAR) && defined(__GNUC__) && __GNUC__ >= 8 /* not Clang, which needs no hint */
#define NF_UNROLLED _Pragma("GCC unroll 16")
#else
#define NF_UNROLLED
#endif

/* The vector with this number in all lanes. */
NF_INLINE nf_vector nf_all(nf_real value) {
    const nf_vector zero = {0};
    return value - zero;
}

NF_INLINE nf_vector nf_load(const nf_real *source) {
    nf_vector vector;
    memcpy(&vector, source, sizeof vector);
    return vector;
}

NF_INLINE void nf_store(nf_real *target, nf_vector vector) {
    memcpy(target, &vector, sizeof vector);
}

NF_INLINE nf_bits nf_to_bits(nf_vector vector) {
    nf_bits bits;
    memcpy(&bits, &vector, sizeof bits);
    return bits;
}

NF_INLINE nf_vector nf_from_bits(nf_bits bits) {
    nf_vector vector;
    memcpy(&vector, &bits, sizeof vector);
    return vector;
}

/* A mask has all bits set in the lanes where a comparison holds. */
NF_INLINE nf_vector nf_where(nf_bits mask, nf_vector if_true, nf_vector if_false) {
    return nf_from_bits((mask & nf_to_bits(if_true)) | (~mask & nf_to_bits(if_false)));
}

NF_INLINE int nf_any(nf_bits mask) {
    nf_word found = 0;
    NF_UNROLLED
    for (int lane = 0; lane < NF_LANES; lane++) found |= NF_LANE(mask, lane);
    return found != 0;
}

/* Both let NaN pass. On x86 each is one instruction, which GCC does not find by itself. */
#if defined(NF_VECTOR_BYTES) && defined(__AVX2__)
#if NF_MANTISSA_BITS > 23
#define NF_INSTRUCTION(name) name "pd %0, %1, %0"
#else
#define NF_INSTRUCTION(name) name "ps %0, %1, %0"
#endif

NF_INLINE nf_vector nf_at_least(nf_vector a, nf_vector limit) {
    __asm__(NF_INSTRUCTION("vmax") : "+v"(a) : "v"(limit));
    return a;
}

NF_INLINE nf_vector nf_at_most(nf_vector a, nf_vector limit) {
    __asm__(NF_INSTRUCTION("vmin") : "+v"(a) : "v"(limit));
    return a;
}
#else
NF_INLINE nf_vector nf_at_least(nf_vector a, nf_vector limit) {
    return nf_where(NF_MASK(a < limit), limit, a);
}

NF_INLINE nf_vector nf_at_most(nf_vector a, nf_vector limit) {
    return nf_where(NF_MASK(a > limit), limit, a);
}
#endif

/* The number a, times the sign of b. */
NF_INLINE nf_vector nf_times_sign(nf_vector a, nf_vector b) {
    const nf_word sign_bit = (nf_word)1 << (8 * sizeof(nf_word) - 1);
    return nf_from_bits(nf_to_bits(a) ^ (nf_to_bits(b) & sign_bit));
}

NF_INLINE nf_vector nf_abs(nf_vector a) {
    return nf_times_sign(a, a);
}

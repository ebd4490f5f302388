/* Real and complex arithmetic in registers, under the same names.
 *
 * A file that includes this header must define three macros. PARTS is 1 for real numbers and 2 for
 * complex numbers. LOW_PRECISION is 1 to compute in single precision, and otherwise 0. NAME adds a
 * prefix that makes the names of the file's functions unique. */
#ifndef NUMBERS_H
#define NUMBERS_H

#include "factor.h"

#define EACH(i, n) UNROLL for (int i = 0; i < (n); i++)

#if LOW_PRECISION
typedef float Real;
#else
typedef double Real;
#endif

#if PARTS == 1
typedef double Number;
#else
typedef double _Complex Number;
#endif

enum { LANES = 8 * WIDTH / sizeof(Real) }; /* the numbers in a register */
enum { ABREAST = PARTS == 1 ? 3 : 1 };     /* WIDTH times this many Rows fill the registers */
typedef Real Register __attribute__((vector_size(8 * WIDTH), aligned(sizeof(Real)), may_alias));
typedef Long Bits __attribute__((vector_size(8 * WIDTH)));
typedef float Floats __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));

/* LANES numbers. The real parts have one register, and the imaginary parts another. */
typedef struct {
    Register part[PARTS];
} Row;

INLINE double part_of(Number a, int part) { return part ? __imag__ a : __real__ a; }

INLINE Number number(double real, double imaginary) {
    Number a = real;
#if PARTS == 2
    __imag__ a = imaginary;
#endif
    return a;
}

/* The number in a lane. It is read from memory, which is cheaper than a shuffle of a register. */
INLINE Number lane(const Row *row, Long i) {
    const Real *parts = (const Real *)row + i;
    return number(parts[0], parts[(PARTS - 1) * LANES]);
}

INLINE void add_to_lane(Row *row, Long i, Number a) { EACH(k, PARTS) ((Real *)row)[k * LANES + i] += part_of(a, k); }

/* c - a b, for a = real + i imaginary. */
INLINE Row minus_parts(Row c, Real real, Real imaginary, Row b) {
    EACH(k, PARTS) c.part[k] -= real * b.part[k];
#if PARTS == 2
    c.part[0] += imaginary * b.part[1], c.part[1] -= imaginary * b.part[0];
#endif
    return c;
}

INLINE Row minus(Row c, Number a, Row b) { return minus_parts(c, __real__ a, __imag__ a, b); }

INLINE Row times(Number a, Row b) {
    Row c;
    EACH(k, PARTS) c.part[k] = (Real)__real__ a * b.part[k];
#if PARTS == 2
    c.part[0] -= (Real)__imag__ a * b.part[1], c.part[1] += (Real)__imag__ a * b.part[0];
#endif
    return c;
}

INLINE Row conjugate(Row a) {
    if (PARTS == 2) a.part[PARTS - 1] = -a.part[PARTS - 1];
    return a;
}

/* A mask of the lanes from `first` up to `end`. */
INLINE Bits lanes_between(Long first, Long end) {
    Bits index;
    EACH(i, WIDTH) index[i] = i;
    return (index >= first) & (index < end);
}

INLINE Lanes masked(Lanes values, Bits mask) { return (Lanes)((Bits)values & mask); }

INLINE Floats narrowed(Lanes values) {
#if defined(__AVX512VL__)
    return _mm512_cvtpd_ps(values);
#elif defined(__AVX__)
    return _mm256_cvtpd_ps(values);
#else
    return (Floats){values[0], values[1], values[2], values[3]};
#endif
}

INLINE Lanes absolute(Lanes values) { return masked(values, (Bits){0} + INT64_MAX); }

INLINE Bits larger(Bits a, Bits b) {
#if defined(__AVX512VL__)
    return (Bits)_mm512_max_epi64((__m512i)a, (__m512i)b);
#else
    return (a & (a > b)) | (b & (a <= b));
#endif
}

INLINE int any_nonzero(Lanes values) {
#if defined(__AVX512VL__)
    return _mm512_cmp_pd_mask(values, (Lanes){0}, _CMP_NEQ_UQ) != 0;
#elif defined(__AVX__)
    return _mm256_movemask_pd(_mm256_cmp_pd(values, (Lanes){0}, _CMP_NEQ_UQ)) != 0;
#else
    return (values[0] != 0) | (values[1] != 0) | (values[2] != 0) | (values[3] != 0);
#endif
}

/* Transpose a square block in registers. */
INLINE void transpose(Lanes v[WIDTH]) {
    Lanes t[WIDTH];
#if defined(__AVX512VL__)
    EACH(i, 4) t[i] = _mm512_unpacklo_pd(v[2 * i], v[2 * i + 1]), t[i + 4] = _mm512_unpackhi_pd(v[2 * i], v[2 * i + 1]);
    EACH(round, 2) {
        EACH(i, 4) {
            v[i] = _mm512_shuffle_f64x2(t[2 * i], t[2 * i + 1], 0x88);
            v[i + 4] = _mm512_shuffle_f64x2(t[2 * i], t[2 * i + 1], 0xdd);
        }
        EACH(i, 8) t[i] = v[i];
    }
#elif defined(__AVX__)
    EACH(i, 2) t[i] = _mm256_unpacklo_pd(v[2 * i], v[2 * i + 1]), t[i + 2] = _mm256_unpackhi_pd(v[2 * i], v[2 * i + 1]);
    EACH(i, 2) {
        v[i] = _mm256_permute2f128_pd(t[2 * i], t[2 * i + 1], 0x20);
        v[i + 2] = _mm256_permute2f128_pd(t[2 * i], t[2 * i + 1], 0x31);
    }
#else
    EACH(i, WIDTH) EACH(j, WIDTH) t[i][j] = v[j][i];
    EACH(i, WIDTH) v[i] = t[i];
#endif
}

/* Sum the lanes of each of WIDTH registers, and return the sums in one register. This takes far fewer
 * steps than summing each register separately. */
INLINE Lanes totals(Lanes v[WIDTH]) {
#if defined(__AVX512VL__)
    EACH(i, 4) v[i] = _mm512_unpacklo_pd(v[2 * i], v[2 * i + 1]) + _mm512_unpackhi_pd(v[2 * i], v[2 * i + 1]);
    EACH(round, 2) EACH(i, 2 - round)
        v[i] = _mm512_shuffle_f64x2(v[2 * i], v[2 * i + 1], 0x88) + _mm512_shuffle_f64x2(v[2 * i], v[2 * i + 1], 0xdd);
    return v[0];
#else
    transpose(v);
    return (v[0] + v[1]) + (v[2] + v[3]);
#endif
}

INLINE void *aligned(void *memory) { return (char *)memory + -(uintptr_t)memory % 64; }

#endif

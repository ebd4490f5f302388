/* Products of small dense matrices, stored by rows. Sums are always in double precision. */
#ifndef DENSE_H
#define DENSE_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef int64_t Long;
typedef double Lanes __attribute__((vector_size(32), aligned(8), may_alias));
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 4")
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* `single` says that a matrix holds floats. It is a constant wherever these are inlined. */
INLINE double entry(const void *matrix, Long i, int single) {
    return single ? ((const float *)matrix)[i] : ((const double *)matrix)[i];
}

#if defined(__AVX__)
#include <immintrin.h>
#define WIDEN(f) ((Lanes)_mm256_cvtps_pd(_mm_loadu_ps(f)))
#else
#define WIDEN(f) ((Lanes){(f)[0], (f)[1], (f)[2], (f)[3]})
#endif
#define LANES(matrix, i, single) \
    ((single) ? WIDEN((const float *)(matrix) + (i)) : *(const Lanes *)((const double *)(matrix) + (i)))

/* y += sign * a B for one row a, whose entries are `step` apart. B is read once, in order. */
INLINE void add_row_product(Long n, Long k, double sign, const double *a, Long step, const void *B,
                            Long ldb, double *restrict y, int single) {
    Long l = 0;
    for (; l + 4 <= k; l += 4) {
        double a0 = sign * a[l * step], a1 = sign * a[(l + 1) * step];
        double a2 = sign * a[(l + 2) * step], a3 = sign * a[(l + 3) * step];
        Long j = 0, at = l * ldb;
        for (; j + 4 <= n; j += 4)
            *(Lanes *)(y + j) += a0 * LANES(B, at + j, single) + a1 * LANES(B, at + ldb + j, single) +
                                 (a2 * LANES(B, at + 2 * ldb + j, single) +
                                  a3 * LANES(B, at + 3 * ldb + j, single));
        for (; j < n; j++)
            y[j] += a0 * entry(B, at + j, single) + a1 * entry(B, at + ldb + j, single) +
                    (a2 * entry(B, at + 2 * ldb + j, single) + a3 * entry(B, at + 3 * ldb + j, single));
    }
    for (; l < k; l++) {
        double a0 = sign * a[l * step];
        for (Long j = 0; j < n; j++) y[j] += a0 * entry(B, l * ldb + j, single);
    }
}

/* y += sign * B x, for B of k rows and n columns. */
INLINE void add_dots(Long n, Long k, double sign, const double *x, const void *B, Long ldb,
                     double *y, int single) {
    for (Long l = 0; l < k; l += 4) {
        Lanes sums[4] = {{0}};
        Long at[4], j = 0;
        for (int r = 0; r < 4; r++) at[r] = MIN(l + r, k - 1) * ldb;
        for (; j + 4 <= n; j += 4)
            UNROLL for (int r = 0; r < 4; r++) sums[r] += LANES(B, at[r] + j, single) * *(const Lanes *)(x + j);
        for (int r = 0; r < 4 && l + r < k; r++) {
            double sum = sums[r][0] + sums[r][1] + sums[r][2] + sums[r][3];
            for (Long i = j; i < n; i++) sum += entry(B, at[r] + i, single) * x[i];
            y[l + r] += sign * sum;
        }
    }
}

/* A tile of `rows` by 4 * `wide` entries of a product, held in registers. */
INLINE void add_tile(Long k, double sign, const double *A, Long down, Long across, const void *B,
                     Long at, Long ldb, double *C, Long ldc, int rows, int wide, int single) {
    Lanes sums[4][3] = {{{0}}};
    for (Long l = 0; l < k; l++) {
        Lanes b[3];
        UNROLL for (int w = 0; w < wide; w++) b[w] = LANES(B, at + l * ldb + 4 * w, single);
        UNROLL for (int r = 0; r < rows; r++)
            UNROLL for (int w = 0; w < wide; w++) sums[r][w] += A[r * down + l * across] * b[w];
    }
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int w = 0; w < wide; w++) *(Lanes *)(C + r * ldc + 4 * w) += sign * sums[r][w];
}

INLINE void add_strip(Long m, Long k, double sign, const double *A, Long down, Long across,
                      const void *B, Long at, Long ldb, double *C, Long ldc, int wide, int single) {
    Long i = 0;
    for (; i + 4 <= m; i += 4)
        add_tile(k, sign, A + i * down, down, across, B, at, ldb, C + i * ldc, ldc, 4, wide, single);
    for (; i < m; i++)
        add_tile(k, sign, A + i * down, down, across, B, at, ldb, C + i * ldc, ldc, 1, wide, single);
}

/* C += sign * A B. C is m by n, and A[i, l] stands at i * down + l * across. */
INLINE void add_product(Long m, Long n, Long k, double sign, const double *A, Long down, Long across,
                        const void *B, Long ldb, double *C, Long ldc, int single) {
    if (m == 1) {
        add_row_product(n, k, sign, A, across, B, ldb, C, single);
        return;
    }
    Long j = 0;
    for (; j + 12 <= n; j += 12) add_strip(m, k, sign, A, down, across, B, j, ldb, C + j, ldc, 3, single);
    for (; j + 8 <= n; j += 8) add_strip(m, k, sign, A, down, across, B, j, ldb, C + j, ldc, 2, single);
    for (; j + 4 <= n; j += 4) add_strip(m, k, sign, A, down, across, B, j, ldb, C + j, ldc, 1, single);
    for (; j < n; j++)
        for (Long i = 0; i < m; i++) {
            double sum = 0;
            for (Long l = 0; l < k; l++) sum += A[i * down + l * across] * entry(B, l * ldb + j, single);
            C[i * ldc + j] += sign * sum;
        }
}

#endif

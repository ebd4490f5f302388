/* Products of small dense matrices, stored by rows. Sums are always in double precision. */
#ifndef DENSE_H
#define DENSE_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef int64_t Long;
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

#if defined(__AVX__)
#include <immintrin.h>
#endif

/* WIDTH is the number of doubles in a register. TILE is the number of rows in a tile of a product,
 * chosen so that the tile fills the registers. */
#if defined(__AVX512VL__)
enum { WIDTH = 8, TILE = 8 };
#else
enum { WIDTH = 4, TILE = 4 };
#endif
typedef double Lanes __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

/* Load `count` entries, starting at the i-th, and set the other lanes to zero. `single` says that the
 * matrix holds floats. It is a compile-time constant wherever these functions are inlined. */
INLINE Lanes load(const void *matrix, Long i, int count, int single) {
    const float *f = (const float *)matrix + i;
    const double *d = (const double *)matrix + i;
    if (count == WIDTH && !single) return *(const Lanes *)d;
#if defined(__AVX512VL__)
    if (count == WIDTH) return _mm512_cvtps_pd(_mm256_loadu_ps(f));
    __mmask8 mask = (1 << count) - 1;
    return single ? _mm512_cvtps_pd(_mm256_maskz_loadu_ps(mask, f)) : _mm512_maskz_loadu_pd(mask, d);
#else
#if defined(__AVX__)
    if (count == WIDTH) return _mm256_cvtps_pd(_mm_loadu_ps(f));
#endif
#define LANE(j) (j < count ? single ? f[j] : d[j] : 0)
    return (Lanes){LANE(0), LANE(1), LANE(2), LANE(3)};
#endif
}

INLINE void add_to(double *y, Lanes values, int count) {
    if (count == WIDTH) *(Lanes *)y += values;
#if defined(__AVX512VL__)
    else _mm512_mask_storeu_pd(y, (1 << count) - 1, values + load(y, 0, count, 0));
#else
    else for (int j = 0; j < count; j++) y[j] += values[j];
#endif
}

INLINE double total(Lanes values) {
#if defined(__AVX512VL__)
    return _mm512_reduce_add_pd(values);
#else
    return (values[0] + values[2]) + (values[1] + values[3]);
#endif
}

/* Prefetch the next part of a row. The processor's own prefetching stops at the end of each page. */
INLINE void look_ahead(const void *matrix, Long i, int single) {
    __builtin_prefetch((const char *)matrix + i * (single ? 4 : 8) + 512);
}

INLINE void add_rows(Long n, const double *factors, const void *B, Long at, Long ldb, double *y,
                     int rows, int single) {
    Long j = 0;
    for (; j + 2 * WIDTH <= n; j += 2 * WIDTH) {
        Lanes one = {0}, two = {0};
        UNROLL for (int r = 0; r < rows; r++) {
            look_ahead(B, at + r * ldb + j, single);
            if (!single && WIDTH == 8) look_ahead(B, at + r * ldb + j + WIDTH, single);
            one += factors[r] * load(B, at + r * ldb + j, WIDTH, single);
            two += factors[r] * load(B, at + r * ldb + j + WIDTH, WIDTH, single);
        }
        add_to(y + j, one, WIDTH), add_to(y + j + WIDTH, two, WIDTH);
    }
    for (; j < n; j += WIDTH) {
        Lanes sum = {0};
        UNROLL for (int r = 0; r < rows; r++)
            sum += factors[r] * load(B, at + r * ldb + j, MIN(WIDTH, n - j), single);
        add_to(y + j, sum, MIN(WIDTH, n - j));
    }
}

/* y += sign * a B for one row a, whose entries are `step` apart. B is read once. */
INLINE void add_row_product(Long n, Long k, double sign, const double *a, Long step, const void *B,
                            Long ldb, double *y, int single) {
    Long l = 0;
    double factors[8];
#define ROWS(rows)                                                             \
    for (; l + rows <= k; l += rows) {                                         \
        UNROLL for (int r = 0; r < rows; r++) factors[r] = sign * a[(l + r) * step]; \
        add_rows(n, factors, B, l * ldb, ldb, y, rows, single);                \
    }
    ROWS(8) ROWS(4) ROWS(2) ROWS(1)
}

/* y += sign * B x, for B of k rows and n columns. */
INLINE void add_dots(Long n, Long k, double sign, const double *x, const void *B, Long ldb,
                     double *y, int single) {
    for (Long l = 0; l < k; l += 4) {
        Lanes sums[4] = {{0}};
        Long at[4], j = 0;
        for (int r = 0; r < 4; r++) at[r] = MIN(l + r, k - 1) * ldb;
        for (; j + WIDTH <= n; j += WIDTH)
            UNROLL for (int r = 0; r < 4; r++) {
                look_ahead(B, at[r] + j, single);
                sums[r] += load(B, at[r] + j, WIDTH, single) * load(x, j, WIDTH, 0);
            }
        UNROLL for (int r = 0; r < 4; r++) {
            if (j < n) sums[r] += load(B, at[r] + j, n - j, single) * load(x, j, n - j, 0);
            if (l + r < k) y[l + r] += sign * total(sums[r]);
        }
    }
}

/* The arguments of C += sign * A B, where A[i, l] is stored at i * down + l * across. */
typedef struct {
    Long k, down, across, ldb, ldc;
    double sign;
    const double *A;
    const void *B;
    double *C;
    int streamed; /* whether B is streamed from main memory, several rows at a time */
} Product;

/* Compute one tile of a product in `rows` by `wide` registers. The last register of each row uses
 * `count` lanes. */
INLINE void add_tile(const Product p, Long i, Long j, int rows, int wide, int count, int single) {
    Lanes sums[TILE][4], b[4];
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int w = 0; w < wide; w++) sums[r][w] = (Lanes){0};
    for (Long l = 0; l < p.k; l++) {
        if (p.streamed)
            UNROLL for (int w = 0; w < wide; w += 1 + single) look_ahead(p.B, l * p.ldb + j + WIDTH * w, single);
        UNROLL for (int w = 0; w < wide; w++)
            b[w] = load(p.B, l * p.ldb + j + WIDTH * w, w + 1 < wide ? WIDTH : count, single);
        UNROLL for (int r = 0; r < rows; r++)
            UNROLL for (int w = 0; w < wide; w++) sums[r][w] += p.A[(i + r) * p.down + l * p.across] * b[w];
    }
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int w = 0; w < wide; w++)
            add_to(p.C + (i + r) * p.ldc + j + WIDTH * w, p.sign * sums[r][w], w + 1 < wide ? WIDTH : count);
}

INLINE void add_strip(const Product p, Long m, Long j, int wide, int count, int single) {
    Long i = 0;
    for (; wide == 4 && i + 6 <= m; i += 6) add_tile(p, i, j, 6, 4, count, single);
    for (; wide < 4 && i + TILE <= m; i += TILE) add_tile(p, i, j, TILE, wide, count, single);
    if (TILE > 4 && i + 4 <= m) add_tile(p, i, j, 4, wide, count, single), i += 4;
    if (i + 2 <= m) add_tile(p, i, j, 2, wide, count, single), i += 2;
    if (i < m) add_tile(p, i, j, 1, wide, count, single);
}

/* C += sign * A B. C is m by n, and A[i, l] is stored at i * down + l * across. */
INLINE void add_product(Long m, Long n, Long k, double sign, const double *A, Long down, Long across,
                        const void *B, Long ldb, double *C, Long ldc, int single, int streamed) {
    if (m == 1) {
        add_row_product(n, k, sign, A, across, B, ldb, C, single);
        return;
    }
    /* The processor can prefetch only a limited number of rows at once, so a streamed B is taken in
     * groups of rows. */
    for (Long l = 0, step = streamed ? 16 + (k % 16 && k % 16 < 5) * 4 : k; l < k; l += step) {
        const void *rows = (const char *)B + l * ldb * (single ? 4 : 8);
        const Product p = {MIN(step, k - l), down, across, ldb, ldc, sign, A + l * across, rows, C, streamed};
        Long j = 0;
        if (TILE == 8 && n == 4 * WIDTH) add_strip(p, m, 0, 4, WIDTH, single), j = n;
        for (; j + 3 * WIDTH <= n && n - j != 4 * WIDTH; j += 3 * WIDTH) add_strip(p, m, j, 3, WIDTH, single);
        for (; j + 2 * WIDTH <= n; j += 2 * WIDTH) add_strip(p, m, j, 2, WIDTH, single);
        for (; j < n; j += WIDTH) add_strip(p, m, j, 1, MIN(WIDTH, n - j), single);
    }
}

#endif

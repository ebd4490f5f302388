/* Products of a sparse matrix, stored by columns, with blocks of vectors.
 *
 * A block x has a value for each matrix column, and stores one vector after another. A block y has a
 * value for each matrix row, and interleaves its vectors, so that one matrix entry multiplies all
 * vectors in a few registers. A complex number counts as two doubles in all widths and strides. */
#include "dense.h"

typedef struct {
    const Long *starts;
    const int *rows;
    const double *values;
    Long parts;
} Matrix;

/* The operands of a product with `size` of the columns. */
typedef struct {
    Long first, size;
    const int *listed; /* the indices of these columns, or NULL if they are consecutive from `first` */
    const int *places; /* the index of each row in y, or NULL if it is the row's own number */
    double sign, *x, *y; /* x has a value for each of the columns, and y for each row */
    Long ldx, ldy;
} Operands;

enum { MAX_WIDTH = 4 * WIDTH, RUN = 64 };

INLINE void add_multiple(double *y, double factor, const double *x, int width) {
    if (width >= WIDTH) UNROLL for (int c = 0; c < width; c += WIDTH) *(Lanes *)(y + c) += factor * *(const Lanes *)(x + c);
    else UNROLL for (int c = 0; c < width; c++) y[c] += factor * x[c];
}

INLINE void copy(double *y, const double *x, int width) {
    if (width >= WIDTH) UNROLL for (int c = 0; c < width; c += WIDTH) *(Lanes *)(y + c) = *(const Lanes *)(x + c);
    else UNROLL for (int c = 0; c < width; c++) y[c] = x[c];
}

INLINE int has_nonzeros(const double *x, Long count, Long ldx, Long size) {
    for (Long c = 0; c < count; c++) {
        uint64_t any = 0, bits;
        for (Long j = 0; j < size; j++) memcpy(&bits, x + c * ldx + j, 8), any |= bits;
        if (any << 1) return 1; /* the shift drops the sign bit, which is set in -0.0 */
    }
    return 0;
}

/* Copy a run of consecutive entries of x to a tile in which the vectors are interleaved, or `back`.
 * Reading one vector's run at a time is far faster than reading one entry of every vector. */
INLINE void transpose_run(const Operands o, Long run, Long size, double *restrict tile, int width, int parts, int back) {
    for (int c = 0; c < width; c += parts) {
        double *restrict x = o.x + c / parts * o.ldx + run * parts;
        for (Long j = 0; width > 2 && j < size * parts; j += 8) __builtin_prefetch(x + RUN * parts + j, 0, 2);
        UNROLL for (Long j = 0; j < size; j++)
            for (int p = 0; p < parts; p++)
                if (back) x[j * parts + p] = o.sign * tile[j * width + c + p];
                else tile[j * width + c + p] = o.sign * x[j * parts + p];
    }
}

/* y += sign * M x. Runs of zeros in x are skipped. For boundary data, most of x is zero. */
INLINE void add_columns(const Matrix M, const Operands o, int width, int parts) {
    for (Long run = 0; run < o.size; run += RUN) {
        double tile[RUN * MAX_WIDTH] __attribute__((aligned(64))), x[MAX_WIDTH], turned[MAX_WIDTH];
        Long size = MIN(RUN, o.size - run);
        if (!has_nonzeros(o.x + run * parts, width / parts, o.ldx, size * parts)) continue;
        transpose_run(o, run, size, tile, width, parts, 0);
        for (Long j = 0, column = o.first + run; j < size; j++, column++) {
            copy(x, tile + j * width, width);
            for (int c = 0; parts == 2 && c < width; c += 2) turned[c] = -x[c + 1], turned[c + 1] = x[c];
            for (Long e = M.starts[column], last = M.starts[column + 1]; e < last; e++) {
                double *y = o.y + o.ldy * (o.places ? o.places[M.rows[e]] : M.rows[e]);
                add_multiple(y, M.values[parts * e], x, width);
                if (parts == 2) add_multiple(y, M.values[2 * e + 1], turned, width);
            }
        }
    }
}

/* x = sign * M^T y. */
INLINE void dot_columns(const Matrix M, const Operands o, int width, int parts) {
    static const double zeros[MAX_WIDTH];
    for (Long run = 0; run < o.size; run += RUN) {
        double tile[RUN * MAX_WIDTH] __attribute__((aligned(64))), x[MAX_WIDTH], turned[MAX_WIDTH];
        Long size = MIN(RUN, o.size - run);
        for (Long j = 0; j < size; j++) {
            Long column = o.listed ? o.listed[run + j] : o.first + run + j;
            copy(x, zeros, width), copy(turned, zeros, width);
            for (Long e = M.starts[column], last = M.starts[column + 1]; e < last; e++) {
                const double *y = o.y + o.ldy * (o.places ? o.places[M.rows[e]] : M.rows[e]);
                add_multiple(x, M.values[parts * e], y, width);
                if (parts == 2) add_multiple(turned, M.values[2 * e + 1], y, width);
            }
            for (int c = 0; parts == 2 && c < width; c += 2) x[c] -= turned[c + 1], x[c + 1] += turned[c];
            copy(tile + j * width, x, width);
        }
        transpose_run(o, run, size, tile, width, parts, 1);
    }
}

/* Multiply by M or by its transpose. The vectors may have any total width, and are split into pieces
 * whose widths are compile-time constants. */
static void multiply(const Matrix *M, Operands o, Long width, int transpose) {
#define PIECES(size, parts)                                                      \
    for (; width >= size; width -= size, o.x += size / parts * o.ldx, o.y += size) \
        (transpose ? dot_columns(*M, o, size, parts) : add_columns(*M, o, size, parts));
#define ALL(parts) PIECES(MAX_WIDTH, parts) PIECES(2 * WIDTH, parts) PIECES(WIDTH, parts) PIECES(4, parts) PIECES(2, parts)
    if (M->parts == 2) {
        ALL(2)
    } else if (width == 1 && o.ldy == 1 && !o.places && !o.listed) {
        /* This is the product of a single query. The separate branch lets the compiler drop the tests
         * that the condition has already decided. */
        transpose ? dot_columns(*M, o, 1, 1) : add_columns(*M, o, 1, 1);
    } else {
        ALL(1) PIECES(1, 1)
    }
}

void sparse_product(const Matrix *M, Long columns, Long count, double *x, double *y, Long sign, Long transpose) {
    Operands o = {0, columns, NULL, NULL, sign, x, y, columns * M->parts, count * M->parts};
    multiply(M, o, count * M->parts, transpose);
}

/* Set z to the `listed` entries of L^T R x, for vectors x that are zero except on `size` columns
 * starting at `first`. `places` must hold a zero for each row, and is zero again on return. `image` must
 * hold MAX_WIDTH doubles for each row that these columns reach, and for two more rows. */
void sparse_triple_product(const Matrix *L, const Matrix *R, Long first, Long size, Long count, double *x,
                           const int *listed, Long length, double *z, int *places, double *image) {
    Long parts = R->parts, used = 1; /* all rows that x does not reach share row 0 of `image`, which is zero */
    image += -(uintptr_t)image % 64 / sizeof(double);
    for (Long e = R->starts[first]; e < R->starts[first + size]; e++)
        if (!places[R->rows[e]]) places[R->rows[e]] = used++;
    for (Long c = 0; c < count; c += MAX_WIDTH / parts) {
        Long width = MIN(MAX_WIDTH, (count - c) * parts), ld = width < WIDTH ? width : (width + WIDTH - 1) / WIDTH * WIDTH;
        memset(image, 0, used * ld * sizeof(double));
        multiply(R, (Operands){first, size, NULL, places, 1, x + c * size * parts, image, size * parts, ld}, width, 0);
        multiply(L, (Operands){0, length, listed, places, 1, z + c * length * parts, image, length * parts, ld}, width, 1);
    }
    for (Long e = R->starts[first]; e < R->starts[first + size]; e++) places[R->rows[e]] = 0;
}

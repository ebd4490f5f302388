/* Reading rows of a PETSc matrix where they lie. rows.py describes the record. */
#include "dense.h"

typedef struct {
    const void *starts, *columns;
    const double *values;
    Long wide, step; /* whether indices have 64 bits; 2 if the values are complex, and else 1 */
} Matrix;

INLINE Long at(const Matrix *A, const void *indices, Long i) {
    return A->wide ? ((const Long *)indices)[i] : ((const int *)indices)[i];
}

/* Where each of some rows would start if they were stored one after another, and their end. Here
 * and below they are visited in the `order` in which they lie in memory. */
void count_rows(const Matrix *A, const int *rows, const Long *order, Long size, Long *starts) {
    starts[0] = 0;
    for (const Long *i = order; i < order + size; i++)
        starts[*i + 1] = at(A, A->starts, rows[*i] + 1) - at(A, A->starts, rows[*i]);
    for (Long i = 0; i < size; i++) starts[i + 1] += starts[i];
}

/* Copy them, with the real part of each value or with both `parts`. */
void copy_rows(const Matrix *matrix, const int *rows, const Long *order, Long size,
               const Long *starts, int *columns, double *values, Long parts) {
    const Matrix A = *matrix;
    for (Long i = 0; i < size; i++) {
        Long soon = at(&A, A.starts, rows[order[MIN(i + 24, size - 1)]]);
        __builtin_prefetch(A.values + soon * A.step), __builtin_prefetch(A.values + soon * A.step + 8);
        __builtin_prefetch((const int *)A.columns + soon * (1 + A.wide));
        Long e = at(&A, A.starts, rows[order[i]]), end = starts[order[i] + 1];
        for (Long to = starts[order[i]]; to < end; to++, e++) {
            columns[to] = at(&A, A.columns, e), values[to * parts] = A.values[e * A.step];
            if (parts == 2) values[2 * to + 1] = A.values[2 * e + 1];
        }
    }
}

/* For each row, a mean of its entries with weights that depend on differences of `places`. */
void summarise_rows(const Matrix *matrix, const int *rows, Long size, const double *places,
                    double *sums, double *sizes) {
    const Matrix A = *matrix;
    for (Long i = 0; i < size; i++) {
        double sum = 0, total = 0;
        for (Long e = at(&A, A.starts, rows[i]); e < at(&A, A.starts, rows[i] + 1); e++) {
            double value = A.values[e * A.step], gap = places[at(&A, A.columns, e)] - places[rows[i]] - 0.37;
            double imaginary = A.step == 2 ? A.values[2 * e + 1] : 0;
            sum += (value + 0.61 * imaginary) / (1 + gap * gap);
            total += __builtin_fabs(value) + __builtin_fabs(imaginary);
        }
        sums[i] = total > 0 ? sum / total : 0, sizes[i] = total > 0 ? total : 1;
    }
}

/* Comparing two matrices in CSR form, whose values are real or have two `parts`. */
#include "dense.h"

/* The largest magnitude of any part in row i, or one for a row of zeros. */
INLINE double row_size(Long i, Long parts, const Long *starts, const double *values) {
    double largest = 0;
    for (Long e = starts[i] * parts; e < starts[i + 1] * parts; e++) largest = MAX(__builtin_fabs(values[e]), largest);
    return largest > 0 ? largest : 1;
}

/* Accumulate the squares of the listed entries of the dense `row`, relative to the row's `size`, into
 * `largest` and `sum`. Then reset these entries to zero. */
INLINE void accumulate_squares(Long parts, const int *columns, Long count, double size, double *row,
                               double *largest, double *sum) {
    for (Long e = 0; e < count; e++) {
        double *entry = row + columns[e] * parts, square = 0;
        if (entry[0] == 0 && entry[parts - 1] == 0) continue;
        for (Long p = 0; p < parts; p++) square += entry[p] / size * (entry[p] / size), entry[p] = 0;
        *largest = MAX(square, *largest), *sum += square;
    }
}

INLINE void compare(Long size, Long parts, const Long *a_starts, const int *a_columns, const double *a,
                    const Long *b_starts, const int *b_columns, const double *b, double *restrict row,
                    double *restrict sizes, double *result) {
    /* Sum the differences from the first ratio, and not the ratios themselves, so that no digits are
     * lost. */
    double first = row_size(0, parts, b_starts, b) / row_size(0, parts, a_starts, a), drift = 0;
    for (Long i = 0; i < size; i++) {
        sizes[i] = row_size(i, parts, b_starts, b);
        drift += sizes[i] / row_size(i, parts, a_starts, a) - first;
    }
    double scale = first + drift / size, largest = 0, sum = 0;
    if (__builtin_fabs(scale - 1) < 1e-14) scale = 1;
    for (Long i = 0; i < size; i++) {
        for (Long p = 0; p < parts; p++) {
            for (Long e = a_starts[i]; e < a_starts[i + 1]; e++) row[a_columns[e] * parts + p] = -scale * a[e * parts + p];
            for (Long e = b_starts[i]; e < b_starts[i + 1]; e++) row[b_columns[e] * parts + p] += b[e * parts + p];
        }
        accumulate_squares(parts, a_columns + a_starts[i], a_starts[i + 1] - a_starts[i], sizes[i], row, &largest, &sum);
        accumulate_squares(parts, b_columns + b_starts[i], b_starts[i + 1] - b_starts[i], sizes[i], row, &largest, &sum);
    }
    /* A NaN always shows in the sum, but the maximum may have missed it. */
    result[0] = scale, result[1] = sum == sum ? largest : sum, result[2] = sum;
}

/* Compare B with a multiple of A. result[0] is the mean ratio of the sizes of B's rows to the sizes of
 * A's rows, and is exactly one if it differs from one only by rounding. result[1] and result[2] are the
 * maximum and the sum of the squared entries of B - ratio A, where each entry is divided by the size of
 * its row.
 *
 * A row's columns may come in any order, and a column may repeat only if its entries are zero. On entry,
 * `row` must hold `parts` zeros for each column. `sizes` is a workspace with one number for each row. */
void compare_rows(Long size, Long parts, const Long *a_starts, const int *a_columns, const double *a,
                  const Long *b_starts, const int *b_columns, const double *b, double *row, double *sizes,
                  double *result) {
    if (parts == 1) compare(size, 1, a_starts, a_columns, a, b_starts, b_columns, b, row, sizes, result);
    else compare(size, 2, a_starts, a_columns, a, b_starts, b_columns, b, row, sizes, result);
}

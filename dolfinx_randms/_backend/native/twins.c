/* Comparing two matrices in CSR form, whose values are real or have two `parts`. */
#include "dense.h"

/* The largest magnitude of any part in each row, or one for a row of zeros. */
void largest_in_rows(Long size, Long parts, const Long *starts, const double *values, double *sizes) {
    for (Long i = 0; i < size; i++) {
        double largest = 0;
        for (Long e = starts[i] * parts; e < starts[i + 1] * parts; e++)
            largest = MAX(__builtin_fabs(values[e]), largest);
        sizes[i] = largest > 0 ? largest : 1;
    }
}

/* Take some entries out of a full row, and count their squares over that of its size. */
INLINE void take_gaps(Long parts, const int *columns, Long count, double size, double *row,
                      double *largest, double *sum) {
    for (Long e = 0; e < count; e++) {
        double *entry = row + columns[e] * parts, square = 0;
        if (entry[0] == 0 && entry[parts - 1] == 0) continue;
        for (Long p = 0; p < parts; p++) square += entry[p] / size * (entry[p] / size), entry[p] = 0;
        *largest = MAX(square, *largest), *sum += square;
    }
}

/* The largest and the sum of the squared entries of B - scale A, each over its row's size. The
 * columns of a row may come in any order. `row` has a zero for each part of each column. */
void compare_rows(Long size, Long parts, const Long *a_starts, const int *a_columns, const double *a,
                  const Long *b_starts, const int *b_columns, const double *b, const double *scale,
                  const double *sizes, double *restrict row, double *squares) {
    double largest = 0, sum = 0;
    for (Long i = 0; i < size; i++) {
        for (Long p = 0; p < parts; p++) {
            for (Long e = a_starts[i]; e < a_starts[i + 1]; e++) row[a_columns[e] * parts + p] -= *scale * a[e * parts + p];
            for (Long e = b_starts[i]; e < b_starts[i + 1]; e++) row[b_columns[e] * parts + p] += b[e * parts + p];
        }
        take_gaps(parts, a_columns + a_starts[i], a_starts[i + 1] - a_starts[i], sizes[i], row, &largest, &sum);
        take_gaps(parts, b_columns + b_starts[i], b_starts[i + 1] - b_starts[i], sizes[i], row, &largest, &sum);
    }
    squares[0] = largest, squares[1] = sum;
}

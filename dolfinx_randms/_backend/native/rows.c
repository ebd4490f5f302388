/* Reads the rows of a PETSc matrix in place. Rows._record in rows.py fills the Matrix structure. */
#include "dense.h"

typedef struct {
    const void *starts, *columns;
    const double *values;
    /* `wide` is set if indices have 64 bits; `step` is 2 for complex values and 1 for real values. */
    Long wide, step;
} Matrix;

INLINE Long at(const Matrix *A, const void *indices, Long i) {
    return A->wide ? ((const Long *)indices)[i] : ((const int *)indices)[i];
}

/* Compute the CSR row starts for a copy of the given rows. `starts` gets size + 1 entries. */
void count_rows(const Matrix *A, const int *rows, Long size, Long *starts) {
    starts[0] = 0;
    for (Long i = 0; i < size; i++)
        starts[i + 1] = starts[i] + at(A, A->starts, rows[i] + 1) - at(A, A->starts, rows[i]);
}

/* Prefetch a row that will be read soon. A patch's rows are scattered through the matrix. */
INLINE void fetch_row(const Matrix *A, Long row) {
    Long start = at(A, A->starts, row);
    __builtin_prefetch(A->values + start * A->step), __builtin_prefetch(A->values + start * A->step + 8);
    __builtin_prefetch((const int *)A->columns + start * (1 + A->wide));
    __builtin_prefetch((const int *)A->columns + start * (1 + A->wide) + 8);
}

/* Copy the given rows. `parts` is 1 to copy only the real parts, and 2 to copy complex values. If
 * `positions` is given, column j becomes positions[j], or ~j if this position is negative. */
void copy_rows(const Matrix *matrix, const int *rows, Long size, const Long *starts,
               const int *positions, int *restrict columns, double *restrict values, Long parts) {
    const Matrix A = *matrix;
    for (Long i = 0; i < size; i++) {
        fetch_row(&A, rows[MIN(i + 16, size - 1)]);
        Long e = at(&A, A.starts, rows[i]);
        for (Long to = starts[i]; to < starts[i + 1]; to++, e++) {
            int column = at(&A, A.columns, e);
            columns[to] = !positions ? column : positions[column] < 0 ? ~column : positions[column];
            values[to * parts] = A.values[e * A.step];
            if (parts == 2) values[2 * to + 1] = A.values[2 * e + 1];
        }
    }
}

/* Mark the given rows that have a column whose position is negative and that is not ignored. */
void find_leaving_rows(const Matrix *matrix, const int *rows, Long size, const int *positions,
                       const char *ignored, char *restrict leaving) {
    const Matrix A = *matrix;
    for (Long i = 0; i < size; i++) {
        leaving[i] = 0;
        for (Long e = at(&A, A.starts, rows[i]); e < at(&A, A.starts, rows[i] + 1); e++)
            if (positions[at(&A, A.columns, e)] < 0 && !ignored[at(&A, A.columns, e)]) leaving[i] = 1;
    }
}

/* For each row, a mean of its entries with weights that depend on differences of `places`. */
void summarise_rows(const Matrix *matrix, const int *rows, Long size, const double *places,
                    double *sums, double *sizes) {
    const Matrix A = *matrix;
    for (Long i = 0; i < size; i++) {
        double sum = 0, total = 0;
        fetch_row(&A, rows[MIN(i + 16, size - 1)]);
        for (Long e = at(&A, A.starts, rows[i]); e < at(&A, A.starts, rows[i] + 1); e++) {
            double value = A.values[e * A.step], gap = places[at(&A, A.columns, e)] - places[rows[i]] - 0.37;
            double imaginary = A.step == 2 ? A.values[2 * e + 1] : 0;
            sum += (value + 0.61 * imaginary) / (1 + gap * gap);
            total += __builtin_fabs(value) + __builtin_fabs(imaginary);
        }
        sums[i] = total > 0 ? sum / total : 0, sizes[i] = total > 0 ? total : 1;
    }
}

INLINE int root_of(int *parents, int node) {
    while (parents[node] != node) node = parents[node] = parents[parents[node]];
    return node;
}

/* Label the connected components of the graph of nonzero entries, and return their number. Each node has
 * `bs` rows. */
Long label_pieces(const Matrix *matrix, Long nodes, Long bs, int *restrict labels) {
    const Matrix A = *matrix;
    for (Long i = 0; i < nodes; i++) labels[i] = i;
    for (Long i = 0; i < nodes; i++) {
        int root = root_of(labels, i);
        for (Long e = at(&A, A.starts, i * bs), end = at(&A, A.starts, (i + 1) * bs); e < end; e++) {
            unsigned column = at(&A, A.columns, e), node = bs == 1 ? column : column / (unsigned)bs;
            if (labels[node] == root || (A.values[e * A.step] == 0 && A.values[(e + 1) * A.step - 1] == 0)) continue;
            int other = root_of(labels, node), lowest = MIN(root, other);
            labels[root] = labels[other] = labels[node] = lowest, root = lowest;
        }
    }
    /* A parent has a lower index than its children, so it gets its final label before they read it. */
    Long count = 0;
    for (Long i = 0; i < nodes; i++) labels[i] = labels[i] == i ? count++ : labels[labels[i]];
    return count;
}

/* Copy the `wanted` entries of each of `count` vectors, which are `step` doubles apart. An entry
 * consists of `parts` doubles. The entries are scattered in memory, so the entries of the next vector
 * are prefetched meanwhile. */
void take_entries(const double *x, Long count, Long step, Long parts, const int *wanted, Long size, double *to) {
    for (Long c = 0; c < count; c++, x += step)
        for (Long i = 0; i < size; i++) {
            const double *from = x + parts * wanted[i];
            __builtin_prefetch(c + 1 < count ? from + step : from, 0, 2);
            *to++ = from[0];
            if (parts == 2) *to++ = from[1];
        }
}

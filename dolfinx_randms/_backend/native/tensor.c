/* Products of a sparse tensor T[p, a, b] with tables that have a row for each dof and a column for each
 * function. A strip holds the entries of one parameter p and one row a. Complex numbers are pairs of
 * doubles. `width` is the number of doubles in a table's row, and is a multiple of eight. */
#include "dense.h"

enum { RUN = 8 / WIDTH, MAX_REGISTERS = 4 * RUN }; /* both count registers */
enum { APPLY, PAIR, SUM, GAINS };

typedef struct {
    const int *firsts, *rows; /* the first strip of each parameter, and the row of each strip */
    const int *starts, *columns; /* the first entry of each strip, and the column of each entry */
    const double *values, *x, *other; /* `other` holds the weights, or the table y */
    double *out;
    Long width;
} Job;

/* The products of the numbers in two registers. `parts` is 1 for real ones and 2 for complex ones. */
INLINE Lanes times(Lanes a, Lanes b, int parts) {
    if (parts == 1) return a * b;
    Lanes real, turned, imaginary;
    UNROLL for (int j = 0; j < WIDTH; j++)
        real[j] = b[j & ~1], imaginary[j] = b[j | 1], turned[j] = j & 1 ? a[j - 1] : -a[j + 1];
    return a * real + turned * imaginary;
}

INLINE Lanes repeated(const double *number, int parts) {
    Lanes all;
    UNROLL for (int j = 0; j < WIDTH; j++) all[j] = number[j % parts];
    return all;
}

#define EACH UNROLL for (int i = 0; i < count; i++)

/* Compute the contribution of parameter p to `count` registers of each row, starting at the double
 * `first`. */
INLINE void on_columns(Job J, int kind, int parts, Long p, Long first, int count) {
    Lanes total[MAX_REGISTERS], sum[MAX_REGISTERS], imaginary[MAX_REGISTERS];
    EACH total[i] = (Lanes){0};
    for (Long s = J.firsts[p]; s < J.firsts[p + 1]; s++) {
        EACH sum[i] = imaginary[i] = (Lanes){0};
        for (Long e = J.starts[s]; e < J.starts[s + 1]; e++) {
            const Lanes *x = (const Lanes *)(J.x + J.columns[e] * J.width + first);
            EACH sum[i] += x[i] * J.values[parts * e];
            if (parts == 2) EACH imaginary[i] += x[i] * J.values[2 * e + 1];
        }
        /* Swapping the parts is slow, and so is done once for a strip. */
        if (parts == 2) EACH sum[i] += times(imaginary[i], repeated((double[]){0, 1}, 2), 2);
        Long row = J.rows[s] * J.width + first;
        if (kind == APPLY) {
            Lanes weight = repeated(J.other + parts * p, parts);
            EACH((Lanes *)(J.out + row))[i] += times(sum[i], weight, parts);
        } else if (kind == GAINS) {
            EACH total[i] += sum[i] * sum[i];
        } else {
            EACH total[i] += times(sum[i], ((const Lanes *)(J.other + row))[i], parts);
        }
    }
    if (kind == PAIR) EACH((Lanes *)(J.out + p * J.width + first))[i] = total[i];
    if (kind == GAINS) EACH((Lanes *)(J.out + first))[i] += total[i];
    if (kind == SUM) {
        EACH if (i) total[0] += total[i];
        UNROLL for (int j = 0; j < WIDTH; j++) J.out[parts * p + j % parts] += total[0][j];
    }
}

INLINE void run(Job J, int kind, int parts, Long size) {
    for (Long p = 0; p < size; p++) {
        Long first = 0;
        for (; first + 32 <= J.width; first += 32) on_columns(J, kind, parts, p, first, MAX_REGISTERS);
        if (J.width - first == 24) on_columns(J, kind, parts, p, first, 3 * RUN);
        if (J.width - first == 16) on_columns(J, kind, parts, p, first, 2 * RUN);
        if (J.width - first == 8) on_columns(J, kind, parts, p, first, RUN);
    }
}

#define KERNEL(name, kind)                                                                       \
    void name(Long size, const int *firsts, const int *rows, const int *starts, const int *columns, \
              const double *values, Long parts, Long width, const double *x, const double *other, \
              double *out) {                                                                     \
        Job J = {firsts, rows, starts, columns, values, x, other, out, parts * width};           \
        if (parts == 1) run(J, kind, 1, size);                                                   \
        else run(J, kind, 2, size);                                                              \
    }

KERNEL(tensor_apply, APPLY) /* out[a, j] += weights[p] T[p, a, b] x[b, j] */
KERNEL(tensor_pair, PAIR)   /* out[p, j] = y[a, j] T[p, a, b] x[b, j] */
KERNEL(tensor_sum, SUM)     /* out[p] += y[a, j] T[p, a, b] x[b, j], summed over j too */
KERNEL(tensor_gains, GAINS) /* out[j] += (T[p, a, b] x[b, j])^2, for each part */

/* Colour the rows of a pattern greedily, so that no two rows of one colour share a column. `taken` has
 * an entry for each column. On entry, `colours` and `taken` must be filled with -1. Returns the number
 * of colours. */
Long colour_rows(Long size, const Long *starts, const int *columns, int *taken, int *colours) {
    int colour = 0;
    for (Long left = size; left; colour++)
        for (Long i = 0; i < size; i++) {
            if (colours[i] >= 0) continue;
            Long e = starts[i];
            while (e < starts[i + 1] && taken[columns[e]] != colour) e++;
            if (e < starts[i + 1]) continue;
            for (e = starts[i]; e < starts[i + 1]; e++) taken[columns[e]] = colour;
            colours[i] = colour, left--;
        }
    return colour;
}

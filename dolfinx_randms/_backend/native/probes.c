/* Cell matrices: their products with a vector, and random sums of their rows. */
#include "dense.h"

/* The output function of the SplitMix64 generator (Steele, Lea and Flood, 2014). */
static uint64_t mix(uint64_t x) {
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9u;
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBu;
    return x ^ (x >> 31);
}

enum { GROUP = 16 }; /* the number of sums that are computed together, enough to keep the multipliers busy */

/* Fill `signs` with `weight` times random signs that depend only on the key. `count` is at most 64. */
INLINE void random_signs(uint64_t key, double weight, Long count, double *signs) {
    typedef uint64_t Bits __attribute__((vector_size(8 * WIDTH), may_alias));
    static const uint64_t shifts[] __attribute__((aligned(64))) = {0, 1, 2, 3, 4, 5, 6, 7};
    Bits bits = ((Bits){0} + mix(key)) >> *(const Bits *)shifts;
    for (Long j = 0; j < count; j += WIDTH)
        *(Lanes *)(signs + j) = (Lanes)((bits >> j << 63) ^ (Bits)((Lanes){0} - weight));
}

/* For each cell, add `count` sums of its matrix's weighted rows, with random signs, at its dofs.
 * matrices is (cells, rows, columns), dofs (cells, columns), and sums (all dofs, count).
 * count is a multiple of GROUP. */
void add_random_sums(const double *matrices, const double *weights, const uint64_t *keys, const int *dofs,
                     Long cells, Long rows, Long columns, Long count, double *sums, double *signs) {
    for (Long c = 0; c < cells; c++, matrices += rows * columns, dofs += columns) {
        for (Long r = 0; r < rows; r++)
            random_signs(keys[c] + (r + 1) * 0x9E3779B97F4A7C15u, weights[r], count, signs + r * count);
        for (Long i = 0; i < columns; i++)
            for (Long j = 0; j < count; j += GROUP) {
                const double *later = sums + dofs[c + 8 < cells ? i + 8 * columns : i] * count + j;
                __builtin_prefetch(later, 1), __builtin_prefetch(later + 8, 1);
                Lanes sum[GROUP / WIDTH] = {0}, *total = (Lanes *)(sums + dofs[i] * count + j);
                for (Long r = 0; r < rows; r++)
                    UNROLL for (int k = 0; k < GROUP / WIDTH; k++)
                        sum[k] += matrices[r * columns + i] * ((Lanes *)(signs + r * count + j))[k];
                UNROLL for (int k = 0; k < GROUP / WIDTH; k++) total[k] += sum[k];
            }
    }
}

/* For each cell, the squared norm of its matrix's weighted rows times the values of x at its dofs. */
void squared_products(const double *matrices, const double *weights, const int *dofs, Long cells, Long rows,
                      Long columns, const double *x, double *squares) {
    for (Long c = 0; c < cells; c++, dofs += columns) {
        double total = 0;
        if (c + 8 < cells) __builtin_prefetch(x + dofs[8 * columns]), __builtin_prefetch(x + dofs[9 * columns - 1]);
        for (Long r = 0; r < rows; r++, matrices += columns) {
            double sum = 0;
            for (Long i = 0; i < columns; i++) sum += matrices[i] * x[dofs[i]];
            sum *= weights[r], total += sum * sum;
        }
        squares[c] = total;
    }
}

/* The order of dofs by position. Saved files depend on it, so a change needs a new format version. */
#include "dense.h"

enum { BITS = 9, BUCKETS = 1 << BITS, PASSES = 3 };

/* A stable sort by bits 32 to 58 of each number. The result is in `to`. */
static void radix_sort(Long size, uint64_t *from, uint64_t *to) {
    int starts[PASSES][BUCKETS] = {0};
    for (Long i = 0; i < size; i++)
        UNROLL for (int p = 0; p < PASSES; p++) starts[p][(from[i] >> (32 + BITS * p)) % BUCKETS]++;
    for (int p = 0; p < PASSES; p++) {
        for (int b = 0, sum = 0; b < BUCKETS; b++) sum += starts[p][b], starts[p][b] = sum - starts[p][b];
        for (Long i = 0; i < size; i++) to[starts[p][(from[i] >> (32 + BITS * p)) % BUCKETS]++] = from[i];
        uint64_t *sorted = to;
        to = from, from = sorted;
    }
}

/* Whether dofs i and j lie on the same grid point, and i comes first by its exact position or by its
 * component. */
INLINE int wins_tie(Long size, Long dim, const int *steps, const double *x, const Long *components,
                    Long i, Long j) {
    for (Long a = dim - 1; a >= 0; a--)
        if (steps[a * size + i] != steps[a * size + j]) return 0;
    for (Long a = 0; a < dim; a++)
        if (x[a * size + i] != x[a * size + j]) return x[a * size + i] < x[a * size + j];
    return components[i] < components[j];
}

/* Order dofs by their positions rounded to a grid, then by their exact positions x, and then by their
 * components. x and `steps` have shape (dim, size), and the first axis is the most significant. On
 * return, x is shifted to start at zero, and `steps` holds the rounded positions. `work` must hold 2 *
 * size numbers. */
void order_dofs(Long size, Long dim, double *x, const Long *components, int *steps, uint64_t *work,
                Long *order) {
    double extent = 0;
    for (double *axis = x; axis < x + dim * size; axis += size) {
        double low = axis[0], high = axis[0];
        for (Long i = 0; i < size; i++) low = MIN(low, axis[i]), high = MAX(high, axis[i]);
        for (Long i = 0; i < size; i++) axis[i] -= low;
        extent = MAX(extent, high - low);
    }
    /* Rounding hides noise in the last digits. The offset 0.382 keeps the points of regular meshes away
     * from the values at which the rounding jumps. */
    extent = extent > 0 ? extent : 1;
    for (Long i = 0; i < dim * size; i++) steps[i] = x[i] / extent * (1 << 26) + 0.382;
    for (Long i = 0; i < size; i++) order[i] = i;
    for (Long a = dim - 1; a >= 0; a--) {
        for (Long i = 0; i < size; i++) work[i] = (uint64_t)steps[a * size + order[i]] << 32 | order[i];
        radix_sort(size, work, work + size);
        for (Long i = 0; i < size; i++) order[i] = (uint32_t)work[size + i];
    }
    for (Long i = 1; i < size; i++) {
        Long dof = order[i], j = i;
        for (; j && wins_tie(size, dim, steps, x, components, dof, order[j - 1]); j--) order[j] = order[j - 1];
        order[j] = dof;
    }
}

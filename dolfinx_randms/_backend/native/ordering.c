/* The order of dofs by position. Saved files depend on it, so a change needs a new format version. */
#include "dense.h"

enum { BITS = 9, BUCKETS = 1 << BITS, PASSES = 3 };

/* Sort by the 27 bits above the lower half, keeping the order of equals. The result is in `to`. */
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

/* Whether dof i has the same steps as dof j, and comes before it by its position or component. */
INLINE int wins_tie(Long size, Long dim, const int *steps, const double *x, const Long *components,
                    Long i, Long j) {
    for (Long a = dim - 1; a >= 0; a--)
        if (steps[a * size + i] != steps[a * size + j]) return 0;
    for (Long a = 0; a < dim; a++)
        if (x[a * size + i] != x[a * size + j]) return x[a * size + i] < x[a * size + j];
    return components[i] < components[j];
}

/* Order dofs by their steps on a grid, then by their positions x, and then by their components.
 * x and steps are (dim, size), and the first axis counts most. x is moved to start at zero, and
 * steps is filled. work has room for twice the size. */
void order_dofs(Long size, Long dim, double *x, const Long *components, int *steps, uint64_t *work,
                Long *order) {
    double extent = 0;
    for (double *axis = x; axis < x + dim * size; axis += size) {
        double low = axis[0], high = axis[0];
        for (Long i = 0; i < size; i++) low = MIN(low, axis[i]), high = MAX(high, axis[i]);
        for (Long i = 0; i < size; i++) axis[i] -= low;
        extent = MAX(extent, high - low);
    }
    /* Rounding hides noise in the last digits. The odd offset keeps grids away from its steps. */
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

/* Passes over the cells of a mesh, for many sets of them at once. */
#include "dense.h"

/* For each set, list the neighbours of its members once each, and leave out the neighbours in the same
 * row of `known`. All lists are in CSR form. On entry, `marks` must hold a negative number for each
 * possible neighbour. `found` must be large enough for all neighbours of all members. */
void find_neighbours(Long sets, const Long *starts, const int *members, const Long *links,
                     const int *linked, const Long *known_starts, const int *known, int *marks,
                     Long *found_starts, int *found) {
    Long count = found_starts[0] = 0;
    for (Long s = 0; s < sets; found_starts[++s] = count) {
        Long last = starts[sets] - 1;
        for (Long i = known_starts[s]; i < known_starts[s + 1]; i++) marks[known[i]] = s;
        for (Long i = starts[s]; i < starts[s + 1]; i++) {
            __builtin_prefetch(links + members[MIN(i + 24, last)]);
            __builtin_prefetch(linked + links[members[MIN(i + 8, last)]]);
            for (Long e = links[members[i]]; e < links[members[i] + 1]; e++) {
                found[count] = linked[e];
                count += marks[linked[e]] != s;
                marks[linked[e]] = s;
            }
        }
    }
}

/* For each set of cells, list its nodes in ascending order, and count how many of its cells touch each
 * node. `nodes` has shape (cells, width). On entry, `tally` must hold a zero for each node, and `seen` a
 * zero bit for each node. */
void count_nodes(Long sets, const Long *starts, const int *cells, const int *nodes, Long width,
                 int *tally, uint64_t *seen, Long *found_starts, int *found, int *counts) {
    Long count = found_starts[0] = 0;
    for (Long s = 0; s < sets; found_starts[++s] = count) {
        Long low = INT32_MAX, high = -1;
        for (Long i = starts[s]; i < starts[s + 1]; i++) {
            __builtin_prefetch(nodes + cells[MIN(i + 16, starts[sets] - 1)] * width);
            for (Long e = cells[i] * width; e < (cells[i] + 1) * width; e++) {
                Long word = nodes[e] >> 6;
                tally[nodes[e]]++, seen[word] |= (uint64_t)1 << (nodes[e] & 63);
                low = MIN(low, word), high = MAX(high, word);
            }
        }
        for (Long word = low; word <= high; word++)
            for (; seen[word]; seen[word] &= seen[word] - 1) {
                Long node = 64 * word + __builtin_ctzll(seen[word]);
                found[count] = node, counts[count++] = tally[node], tally[node] = 0;
            }
    }
}

/* Compute the centre and the size of each cell's bounding box, relative to the mesh's bounding box. Both
 * results have shape (dim, cells). x has shape (nodes, 3), and `nodes` has shape (cells, width). `box`
 * holds the mesh's lowest corner, followed by its side lengths. */
void find_boxes(Long cells, Long width, const int *nodes, const double *x, Long dim, const double *box,
                double *centres, double *sizes) {
    for (Long c = 0; c < cells; c++, nodes += width)
        for (Long a = 0; a < dim; a++) {
            double low = x[3L * nodes[0] + a], high = low;
            for (Long i = 1; i < width; i++) low = MIN(low, x[3L * nodes[i] + a]), high = MAX(high, x[3L * nodes[i] + a]);
            low = (low - box[a]) / box[dim + a], high = (high - box[a]) / box[dim + a];
            centres[a * cells + c] = (low + high) / 2, sizes[a * cells + c] = high - low;
        }
}

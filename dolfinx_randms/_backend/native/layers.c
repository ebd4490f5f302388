/* One step of a breadth-first search for each of many sets. */
#include "dense.h"

/* For each set, list the neighbours of its members, each once, but not those in the same row of
 * `known`. All lists are in CSR form. `marks` holds a number below zero for each neighbour.
 * `found` must have room for all neighbours of all members. */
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

/* Nested dissection (George, 1973) for unknowns that have positions. Each cut is a plane perpendicular
 * to an axis. */
#include "dense.h"

enum { LEAF = 20 }; /* sets of at most this many unknowns are not cut */

typedef struct {
    int n, dim;
    const int *points; /* (dim, n) */
    int *low, *high;   /* (dim, n): the lowest and highest coordinate that each unknown is linked to */
    int *order;        /* the unknowns in the order of elimination */
    int *scratch;      /* a workspace of n entries */
    int count;         /* the number of nodes in the tree; children come before their parent */
    int *end, *children, *depth; /* node s eliminates the unknowns order[end[s - 1] : end[s]] */
} Tree;

/* Whether two rows have the same columns, as the rows of one mesh node or of one patch do. */
static int same_columns(const Long *starts, const int *columns, int one, int other) {
    Long size = starts[one + 1] - starts[one];
    return size == starts[other + 1] - starts[other] && size && columns[starts[one]] == columns[starts[other]] &&
           !memcmp(columns + starts[one], columns + starts[other], size * sizeof(int));
}

static void find_reach(Tree *t, const Long *starts, const int *columns, int symmetric) {
    for (int axis = 0; axis < t->dim; axis++) {
        const int *x = t->points + (Long)axis * t->n;
        int *low = t->low + (Long)axis * t->n, *high = t->high + (Long)axis * t->n;
        memcpy(low, x, t->n * sizeof(int));
        memcpy(high, x, t->n * sizeof(int));
        for (int i = 0, least = 0, most = 0; i < t->n; i++) {
            int known = i && x[i] == x[i - 1] && same_columns(starts, columns, i, i - 1);
            if (!known) least = most = x[i];
            for (Long e = starts[i]; !known && e < starts[i + 1]; e++) {
                int j = columns[e];
                if (j >= t->n || x[j] == x[i]) continue;
                least = MIN(least, x[j]), most = MAX(most, x[j]);
                if (!symmetric) low[j] = MIN(low[j], x[i]), high[j] = MAX(high[j], x[i]);
            }
            low[i] = MIN(low[i], least), high[i] = MAX(high[i], most);
        }
    }
}

/* Find the cut with the best trade-off between a small separator and two equal halves. Returns the axis
 * of the cut, or -1 if no cut divides the set. */
static int best_cut(const Tree *t, const int *set, int size, int *cut) {
    int best = -1;
    double lowest = 1e300;
    for (int axis = 0; axis < t->dim; axis++) {
        const Long shift = (Long)axis * t->n;
        const int *x = t->points + shift, *high = t->high + shift;
        Long sum = 0;
        for (int i = 0; i < size; i++) sum += x[set[i]];
        int mean = sum / size, middle = set[0];
        for (int i = 0; i < size; i++)
            if (abs(x[set[i]] - mean) < abs(x[middle] - mean)) middle = set[i];
        /* The thinnest separators lie on the boundaries of cells, and the links of a dof end on these
         * boundaries. */
        int cuts[3] = {x[middle], high[middle], t->low[shift + middle]}, left[3] = {0}, right[3] = {0};
        for (int i = 0; i < size; i++)
            UNROLL for (int c = 0; c < 3; c++) left[c] += high[set[i]] <= cuts[c], right[c] += x[set[i]] > cuts[c];
        for (int c = 0; c < 3; c++) {
            if (!left[c] || !right[c]) continue;
            double both = left[c] + right[c], cost = (size - both + 1) * both * both / left[c] / right[c];
            if (cost < lowest) lowest = cost, best = axis, *cut = cuts[c];
        }
    }
    return best;
}

static void dissect(Tree *t, int first, int size, int depth) {
    int *set = t->order + first, cut = 0;
    int axis = size > LEAF && depth < 200 ? best_cut(t, set, size, &cut) : -1;
    if (axis >= 0) {
        const int *x = t->points + (Long)axis * t->n, *high = t->high + (Long)axis * t->n;
        int left = 0, right = 0, between = 0;
        for (int i = 0; i < size; i++) {
            int v = set[i];
            if (high[v] <= cut) set[left++] = v;
            else if (x[v] > cut) t->scratch[right++] = v;
            else t->scratch[size - ++between] = v;
        }
        memcpy(set + left, t->scratch, right * sizeof(int));
        for (int i = 0; i < between; i++) set[left + right + i] = t->scratch[size - 1 - i];
        dissect(t, first, left, depth + 1);
        dissect(t, first + left, right, depth + 1);
    }
    t->end[t->count] = first + size, t->children[t->count] = axis >= 0 ? 2 : 0;
    t->depth[t->count++] = depth;
}

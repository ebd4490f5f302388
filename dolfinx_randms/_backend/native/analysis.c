/* The symbolic factorisation, called the plan: the order of the unknowns, the fronts, and the memory
 * that the fronts need. */
#include "dissection.h"
#include "factor.h"

/* The register width of this build. A plan is valid only for kernels that have the same width. */
Long plan_width(void) { return WIDTH; }

void plan_free(Plan *f) {
    free(f->order), free(f->fronts), free(f->nodes), free(f->lower_starts), free(f->lower_rows), free(f);
}

static int build_tree(Plan *f, const Long *starts, const int *columns, int dim, const int *points) {
    Long n = f->n;
    int *memory = malloc(((2 * dim + 7) * n + 8) * sizeof(int));
    if (!memory) return 0;
    int *lists = memory + (2 * dim + 1) * n;
    Tree t = {n, dim, points, memory, memory + dim * n, f->order, memory + 2 * dim * n, 0,
              lists, lists + 2 * n + 1, lists + 4 * n + 2};
    for (int i = 0; i < n; i++) f->order[i] = i;
    find_reach(&t, starts, columns, f->sides == 1);
    dissect(&t, 0, n, 0);
    f->count = t.count, f->nodes = calloc(t.count, sizeof(Node));
    for (int s = 0, open = 0; f->nodes && s < t.count; s++) {
        Node *node = f->nodes + s;
        node->first = s ? t.end[s - 1] : 0, node->p = t.end[s] - node->first;
        node->stack = t.depth[s] % 2, node->parent = node->left = node->right = -1;
        if (t.children[s]) {
            node->right = t.scratch[--open], node->left = t.scratch[--open];
            f->nodes[node->left].parent = f->nodes[node->right].parent = s;
        }
        t.scratch[open++] = s;
        for (int i = node->first; i < t.end[s]; i++) f->position[f->order[i]] = i, f->node_of[i] = s;
    }
    free(memory);
    return f->nodes != NULL;
}

/* For an unsymmetric matrix, list for each node the rows that have entries below the diagonal in the
 * node's columns. The first pass counts the rows, and the second pass stores them. */
static int list_lower_rows(Plan *f, const Long *starts, const int *columns) {
    Long *at = f->lower_starts = calloc(f->count + 2, sizeof(Long));
    int *last = malloc(f->count * sizeof(int)), fits = at && last;
    for (int pass = 0; fits && pass < 2 && f->sides == 2; pass++) {
        memset(last, -1, f->count * sizeof(int));
        for (int i = 0; i < f->n; i++)
            for (Long e = starts[f->order[i]]; e < starts[f->order[i] + 1]; e++) {
                int j = columns[e] < f->n ? f->position[columns[e]] : i, s = f->node_of[j];
                if (j >= i || last[s] == i) continue;
                last[s] = i;
                if (pass) f->lower_rows[at[s + 1]++] = i;
                else at[s + 2]++;
            }
        if (pass) break;
        for (int s = 0; s < f->count; s++) at[s + 2] += at[s + 1];
        fits = (f->lower_rows = malloc((at[f->count + 1] + 1) * sizeof(int))) != NULL;
    }
    return free(last), fits;
}

static void sort(int *list, int size) {
    for (int gap = size < 48 ? 1 : size / 3; gap; gap = gap == 1 ? 0 : MAX(gap / 3, 1))
        for (int i = gap; i < size; i++) {
            int value = list[i], j = i;
            for (; j >= gap && list[j - gap] > value; j -= gap) list[j] = list[j - gap];
            list[j] = value;
        }
}

/* List the unknowns of each front: first the node's own unknowns, and then, in ascending order, the
 * unknowns that are linked to them and eliminated later. */
static int find_fronts(Plan *f, const Long *starts, const int *columns) {
    int *seen = calloc(f->n + 1, sizeof(int));
    Long used = 0, capacity = 0;
    if (!seen) return 0;
    for (int s = 0; s < f->count; s++) {
        Node *node = f->nodes + s;
        int end = node->first + node->p, q = 0;
        if (used + f->n >= capacity) {
            int *larger = realloc(f->fronts, (capacity = 2 * (used + f->n) + 1) * sizeof(int));
            if (!larger) return free(seen), 0;
            f->fronts = larger;
        }
        int *list = f->fronts + used + node->p;
#define ADD(j) if ((j) >= end && seen[j] <= s) seen[j] = s + 1, list[q++] = (j)
        for (int c = 0; c < 2 && node->left >= 0; c++) {
            const Node *child = f->nodes + (c ? node->right : node->left);
            for (int i = 0; i < child->q; i++) ADD(f->fronts[child->front + child->p + i]);
        }
        for (int i = node->first; i < end; i++) {
            int known = i > node->first && same_columns(starts, columns, f->order[i], f->order[i - 1]);
            for (Long e = starts[f->order[i]]; !known && e < starts[f->order[i] + 1]; e++)
                if (columns[e] < f->n) ADD(f->position[columns[e]]);
            list[i - end] = i;
        }
        for (Long e = f->lower_starts[s]; e < f->lower_starts[s + 1]; e++) ADD(f->lower_rows[e]);
        sort(list, q);
        node->q = q, node->front = used, used += node->p + q;
    }
    int *smaller = realloc(f->fronts, (used + 1) * sizeof(int));
    if (smaller) f->fronts = smaller;
    return free(seen), 1;
}

static void measure(Plan *f) {
    Long height[2] = {0, 0};
    for (Node *node = f->nodes; node < f->nodes + f->count; node++) {
        Long own = strips_of(node->p), later = strips_of(node->q);
        node->panel = f->num_panels, f->num_panels += own;
        for (Long left = node->p; left > 0; left -= WIDTH)
            f->entries += MIN(left, WIDTH) * (MAX(left - WIDTH, 0) + node->q);
        f->widest = MAX(f->widest, WIDTH * (own + later));
        f->top = MAX(f->top, f->sides * trapezium_rows(own + later, own));
        height[node->stack] += f->sides * triangle_rows(later);
        f->stacks[node->stack] = MAX(f->stacks[node->stack], height[node->stack]);
        for (int c = 0; c < 2 && node->left >= 0; c++)
            height[!node->stack] -= f->sides * triangle_rows(strips_of(f->nodes[c ? node->right : node->left].q));
    }
}

/* Make the plan for a pattern in CSR form. Columns from n on are ignored. Returns NULL if memory runs
 * out. */
Plan *plan_create(Long n, const Long *starts, const int *columns, Long symmetric, Long dim, const int *points) {
    Plan *f = calloc(1, sizeof(Plan));
    if (!f) return NULL;
    f->n = n, f->sides = symmetric ? 1 : 2, f->order = malloc((3 * n + 1) * sizeof(int));
    if (f->order) f->position = f->order + n, f->node_of = f->order + 2 * n;
    if (f->order && build_tree(f, starts, columns, dim, points) && list_lower_rows(f, starts, columns) &&
        find_fronts(f, starts, columns))
        return measure(f), f;
    plan_free(f);
    return NULL;
}

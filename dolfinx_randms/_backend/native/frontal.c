/* The multifrontal factorisation A = L D U (Duff and Reid, 1983), without pivoting.
 *
 * Each node of the dissection tree eliminates p unknowns, which are linked to q later ones. It
 * keeps p rows of U and of the transpose of L, each p + q long. Symmetric matrices have U = L^T.
 */
#include "dissection.h"

typedef void Gemm(char *, char *, void *, void *, void *, double *, const double *, void *,
                  const double *, void *, double *, double *, void *);
static Gemm *gemm;
static Long wide_blas; /* whether its integers have 64 bits */

void use_gemm(Gemm *function, Long wide) { gemm = function, wide_blas = wide; }

/* C -= A B. One of A's steps is 1. BLAS repays its copying only on large matrices. */
static void subtract(Long m, Long n, Long k, const double *A, Long down, Long across,
                     const double *B, Long ldb, double *C, Long ldc) {
    if (n <= 4 * WIDTH && down == 1 && m >= 48) {
        add_product(m, n, k, -1, A, 1, across, B, ldb, C, ldc, 0, 'A');
        return;
    }
    if (m < 48 || k < 48 || n <= 4 * WIDTH) {
        add_product(m, n, k, -1, A, down, across, B, ldb, C, ldc, 0, 0);
        return;
    }
    Long sizes[] = {n, m, k, ldb, across == 1 ? down : across, ldc};
    int narrow[6];
    void *at[6];
    for (int i = 0; i < 6; i++) narrow[i] = sizes[i], at[i] = wide_blas ? (void *)(sizes + i) : narrow + i;
    double minus = -1, one = 1;
    gemm("N", across == 1 ? "N" : "T", at[0], at[1], at[2], &minus, B, at[3], A, at[4], &one, C, at[5]);
}

typedef struct {
    int first, p, q, parent, left, right, side; /* side: the stack that its Schur complement is on */
    Long later, values;                         /* where its q unknowns and its rows start */
} Node;

typedef struct {
    int n, count, symmetric, widest;
    int *order, *position, *node_of, *later;
    Node *nodes;
    Long entries, panel, stack[2]; /* sizes of U, of the largest p rows, and of the stacks */
    Long *lower_starts;            /* A below the diagonal, by column, until it is factorised */
    int *lower_rows;
    double *lower_values, *U, *L, *inverse_pivots;
} Factor;

static void free_lower(Factor *f) {
    free(f->lower_starts), free(f->lower_rows), free(f->lower_values);
    f->lower_starts = NULL, f->lower_rows = NULL, f->lower_values = NULL;
}

void factor_free(Factor *f) {
    free_lower(f), free(f->order), free(f->later), free(f->nodes), free(f);
}

Long factor_entries(const Factor *f) { return f->entries * (2 - f->symmetric) + f->n; }

Long factor_scratch(const Factor *f) {
    return f->panel * (2 - f->symmetric) + f->stack[0] + f->stack[1];
}

static int plant_tree(Factor *f, const Long *starts, const int *columns, int dim, const int *points) {
    Long n = f->n;
    int *memory = malloc(((2 * dim + 7) * n + 8) * sizeof(int));
    if (!memory) return 0;
    int *lists = memory + (2 * dim + 1) * n;
    Tree t = {n, dim, points, memory, memory + dim * n, f->order, memory + 2 * dim * n, 0,
              lists, lists + 2 * n + 1, lists + 4 * n + 2};
    for (int i = 0; i < n; i++) f->order[i] = i;
    find_reach(&t, starts, columns, f->symmetric);
    dissect(&t, 0, n, 0);
    f->count = t.count, f->nodes = calloc(t.count, sizeof(Node));
    for (int s = 0, open = 0; f->nodes && s < t.count; s++) {
        Node *node = f->nodes + s;
        node->first = s ? t.end[s - 1] : 0, node->p = t.end[s] - node->first;
        node->side = t.depth[s] % 2, node->parent = node->left = node->right = -1;
        if (t.children[s]) {
            node->right = t.spare[--open], node->left = t.spare[--open];
            f->nodes[node->left].parent = f->nodes[node->right].parent = s;
        }
        t.spare[open++] = s;
        for (int i = node->first; i < t.end[s]; i++) f->position[f->order[i]] = i, f->node_of[i] = s;
    }
    free(memory);
    return f->nodes != NULL;
}

static int collect_lower(Factor *f, const Long *starts, const int *columns, const double *values) {
    Long *at = f->lower_starts = calloc(f->n + 2, sizeof(Long));
    if (!at) return 0;
    for (int pass = 0; pass < 2 && !f->symmetric; pass++) {
        for (int i = 0; i < f->n; i++)
            for (Long e = starts[f->order[i]]; e < starts[f->order[i] + 1]; e++) {
                int j = columns[e] < f->n ? f->position[columns[e]] : i;
                if (j >= i) continue;
                if (pass) f->lower_rows[at[j + 1]] = i, f->lower_values[at[j + 1]++] = values[e];
                else at[j + 2]++;
            }
        if (pass) break;
        for (int j = 0; j < f->n; j++) at[j + 2] += at[j + 1];
        f->lower_rows = malloc((at[f->n + 1] + 1) * sizeof(int));
        f->lower_values = malloc((at[f->n + 1] + 1) * sizeof(double));
        if (!f->lower_rows || !f->lower_values) return 0;
    }
    return 1;
}

static void sort(int *list, int size) {
    for (int gap = size < 48 ? 1 : size / 3; gap; gap = gap == 1 ? 0 : MAX(gap / 3, 1))
        for (int i = gap; i < size; i++) {
            int value = list[i], j = i;
            for (; j >= gap && list[j - gap] > value; j -= gap) list[j] = list[j - gap];
            list[j] = value;
        }
}

/* Find the later unknowns of each node, and the room that the factorisation needs. */
static int find_fronts(Factor *f, const Long *starts, const int *columns) {
    int *seen = calloc(f->n + 1, sizeof(int));
    Long used = 0, room = 0, height[2] = {0, 0};
    for (int s = 0; seen && s < f->count; s++) {
        Node *node = f->nodes + s;
        int end = node->first + node->p, q = 0;
        if (used + f->n > room) {
            int *larger = realloc(f->later, (room = 2 * (used + f->n)) * sizeof(int));
            if (!larger) return free(seen), 0;
            f->later = larger;
        }
        int *list = f->later + used;
#define ADD(j) if ((j) >= end && seen[j] <= s) seen[j] = s + 1, list[q++] = (j)
        for (int c = 0; c < 2 && node->left >= 0; c++) {
            const Node *child = f->nodes + (c ? node->right : node->left);
            for (int i = 0; i < child->q; i++) ADD(f->later[child->later + i]);
        }
        for (int i = node->first; i < end; i++) {
            int known = i > node->first && same_columns(starts, columns, f->order[i], f->order[i - 1]);
            for (Long e = starts[f->order[i]]; !known && e < starts[f->order[i] + 1]; e++)
                if (columns[e] < f->n) ADD(f->position[columns[e]]);
            for (Long e = f->lower_starts[i]; e < f->lower_starts[i + 1]; e++) ADD(f->lower_rows[e]);
        }
        sort(list, q);
        node->q = q, node->later = used, node->values = f->entries, used += q;
        f->entries += (Long)node->p * (node->p + q), f->widest = MAX(f->widest, q);
        f->panel = MAX(f->panel, (Long)node->p * (node->p + q));
        height[node->side] += (Long)q * q;
        f->stack[node->side] = MAX(f->stack[node->side], height[node->side]);
        for (int c = 0; c < 2 && node->left >= 0; c++) {
            Long size = f->nodes[c ? node->right : node->left].q;
            height[!node->side] -= size * size;
        }
    }
    return seen ? (free(seen), 1) : 0;
}

/* Order a matrix in CSR form. Columns from n on are ignored. Returns NULL if memory runs out. */
Factor *factor_analyse(Long n, const Long *starts, const int *columns, const double *values,
                       Long symmetric, Long dim, const int *points) {
    Factor *f = calloc(1, sizeof(Factor));
    if (!f) return NULL;
    f->n = n, f->symmetric = symmetric, f->order = malloc((3 * n + 1) * sizeof(int));
    if (f->order) f->position = f->order + n, f->node_of = f->order + 2 * n;
    if (f->order && plant_tree(f, starts, columns, dim, points) &&
        collect_lower(f, starts, columns, values) && find_fronts(f, starts, columns))
        return f;
    factor_free(f);
    return NULL;
}

/* A node's dense matrix: its p rows, its p columns as rows, and the q by q rest. */
typedef struct {
    Long p, m;
    int symmetric;
    double *rows, *columns, *rest, *U, *L, *inverse_pivots;
} Front;

/* Eliminate the pivots from `a` up to `b`, within those rows and columns. */
static void eliminate(const Front *t, Long a, Long b) {
    Long m = t->m, h = a + (b - a > 8 ? (b - a + 7) / 8 * 4 : (b - a) / 2);
    if (b - a == 1) {
        double inverse = t->inverse_pivots[a] = 1 / t->rows[a * m + a];
        for (Long j = a * m + a; j < a * m + m; j++) t->U[j] = t->rows[j] * inverse;
        for (Long j = a * m + a; j < a * m + m && !t->symmetric; j++) t->L[j] = t->columns[j] * inverse;
        return;
    }
    eliminate(t, a, h);
    Long from = a * m + h, to = h * m + h;
    subtract(b - h, m - h, h - a, t->L + from, 1, m, t->rows + from, m, t->rows + to, m);
    if (!t->symmetric)
        subtract(b - h, m - h, h - a, t->U + from, 1, m, t->columns + from, m, t->columns + to, m);
    eliminate(t, h, b);
}

/* List the columns of p rows, of q entries and m apart, that are not all zero. Returns how many. */
static Long list_columns(const double *rows, Long p, Long q, Long m, int *list) {
    Long count = 0;
    memset(list, 0, q * sizeof(int));
    for (Long i = 0; i < p; i++)
        for (Long j = 0; j < q; j++) list[j] |= rows[i * m + j] != 0;
    for (Long j = 0; j < q; j++)
        if (list[j]) list[count++] = j;
    return count;
}

/* With upwinding, many later unknowns only give to a front or only take from it. Where that saves
 * work, update the rest without them, using the front's own rows as scratch. Says if it did. */
static int update_sparse_rest(const Front *t) {
    enum { BAND = 96 };
    Long p = t->p, m = t->m, q = m - p;
    double *product = malloc(q * (BAND * sizeof(double) + 2 * sizeof(int)));
    if (!product) return 0;
    int *down = (int *)(product + BAND * q), *across = down + q;
    Long tall = list_columns(t->L + p, p, q, m, down), wide = list_columns(t->rows + p, p, q, m, across);
    int worth = tall * wide < 0.75 * q * q;
    for (Long i = 0; worth && i < p; i++) {
        for (Long j = 0; j < tall; j++) t->columns[i * m + p + j] = t->L[i * m + p + down[j]];
        for (Long j = 0; j < wide; j++) t->rows[i * m + p + j] = t->rows[i * m + p + across[j]];
    }
    for (Long first = 0; worth && first < tall; first += BAND) {
        Long count = MIN(BAND, tall - first);
        memset(product, 0, count * wide * sizeof(double));
        subtract(count, wide, p, t->columns + p + first, 1, m, t->rows + p, m, product, wide);
        for (Long i = 0; i < count; i++)
            for (Long j = 0; j < wide; j++) t->rest[down[first + i] * q + across[j]] += product[i * wide + j];
    }
    free(product);
    return worth;
}

static void update_rest(const Front *t) {
    Long p = t->p, q = t->m - p, band = !t->symmetric ? q : p < 48 ? 16 : 96;
    if (!t->symmetric && p >= 32 && q && update_sparse_rest(t)) return;
    for (Long i = 0; i < q; i += band)
        subtract(MIN(band, q - i), q - i, p, t->L + p + i, 1, t->m, t->rows + p + i, t->m,
                 t->rest + i * q + i, q);
}

/* Add a child's Schur complement, of q unknowns that stand at `place` in the front. */
static void extend_add(const Front *t, const double *S, Long q, const int *place) {
    Long a = 0;
    for (; a < q && place[a] < t->p; a++) {
        for (Long b = a; b < q; b++) t->rows[place[a] * t->m + place[b]] += S[a * q + b];
        for (Long b = a + 1; b < q && !t->symmetric; b++)
            t->columns[place[a] * t->m + place[b]] += S[b * q + a];
    }
    for (Long first = a; a < q; a++) {
        Long row = (place[a] - t->p) * (t->m - t->p) - t->p;
        for (Long b = t->symmetric ? a : first; b < q; b++) t->rest[row + place[b]] += S[a * q + b];
    }
}

/* Factorise into `storage`, which must outlive f. `diagonal` gets D, in the caller's numbering. */
void factor_compute(Factor *f, const Long *starts, const int *columns, const double *values,
                    double *storage, double *scratch, int *where, double *diagonal) {
    f->U = storage, f->L = f->symmetric ? storage : storage + f->entries;
    f->inverse_pivots = f->L + f->entries;
    double *top[2] = {scratch, scratch + f->stack[0]}, *panel = top[1] + f->stack[1];
    int *place = where + f->n;
    for (const Node *node = f->nodes; node < f->nodes + f->count; node++) {
        Long p = node->p, q = node->q, m = p + q;
        Front t = {p, m, f->symmetric, panel, panel + p * m, top[node->side], f->U + node->values,
                   f->L + node->values, f->inverse_pivots + node->first};
        top[node->side] += q * q;
        memset(t.rows, 0, (2 - f->symmetric) * p * m * sizeof(double));
        memset(t.rest, 0, q * q * sizeof(double));
        for (int i = 0; i < p; i++) where[node->first + i] = i;
        for (int i = 0; i < q; i++) where[f->later[node->later + i]] = p + i;
        for (int i = node->first; i < node->first + p; i++) {
            for (Long e = starts[f->order[i]]; e < starts[f->order[i] + 1]; e++)
                if (columns[e] < f->n && f->position[columns[e]] >= i)
                    t.rows[where[i] * m + where[f->position[columns[e]]]] += values[e];
            for (Long e = f->lower_starts[i]; e < f->lower_starts[i + 1]; e++)
                t.columns[where[i] * m + where[f->lower_rows[e]]] += f->lower_values[e];
        }
        for (int c = 0; c < 2 && node->left >= 0; c++) {
            const Node *child = f->nodes + (c ? node->left : node->right);
            for (int i = 0; i < child->q; i++) place[i] = where[f->later[child->later + i]];
            extend_add(&t, top[child->side] -= (Long)child->q * child->q, child->q, place);
        }
        if (p) eliminate(&t, 0, p), update_rest(&t);
        for (int i = 0; i < p; i++) diagonal[f->order[node->first + i]] = t.rows[i * m + i];
    }
    free_lower(f);
}

/* Solve with the unit triangle T, or with its transpose, for p rows of X that are w wide. */
static void substitute(const double *T, Long m, Long p, double *X, Long w, int transposed) {
    if (w == 1) {
        for (Long i = 0; i < p && transposed; i += 4) {
            Long h = MIN(4, p - i);
            for (Long a = i; a < i + h; a++)
                for (Long b = a + 1; b < i + h; b++) X[b] -= T[a * m + b] * X[a];
            add_row_product(p - i - h, h, -1, X + i, 1, T + i * m + i + h, m, X + i + h, 0);
        }
        for (Long end = p; end > 0 && !transposed; end -= 4) {
            Long i = MAX(end - 4, 0);
            add_dots(p - end, end - i, -1, X + end, T + i * m + end, m, X + i, 0);
            for (Long a = end - 2; a >= i; a--)
                for (Long b = a + 1; b < end; b++) X[a] -= T[a * m + b] * X[b];
        }
    } else if (p <= 4) {
        for (Long j = 0; j < w; j += WIDTH)
            for (Long step = 1; step < p; step++) {
                Long a = transposed ? step : p - 1 - step;
                for (Long b = transposed ? 0 : a + 1; b < (transposed ? a : p); b++)
                    *(Lanes *)(X + a * w + j) -= T[transposed ? b * m + a : a * m + b] * *(Lanes *)(X + b * w + j);
            }
    } else if (transposed) {
        Long h = (p + 7) / 8 * 4;
        substitute(T, m, h, X, w, 1);
        subtract(p - h, w, h, T + h, 1, m, X, w, X + h * w, w);
        substitute(T + h * m + h, m, p - h, X + h * w, w, 1);
    } else {
        Long h = (p + 7) / 8 * 4;
        substitute(T + h * m + h, m, p - h, X + h * w, w, 0);
        subtract(h, w, p - h, T + h, m, 1, X + h * w, w, X, w);
        substitute(T, m, h, X, w, 0);
    }
}

static void forward(const Factor *f, const Node *node, const double *L, double *X, Long w, double *T) {
    Long p = node->p, q = node->q;
    const int *later = f->later + node->later;
    double *own = X + node->first * w;
    substitute(L, p + q, p, own, w, 1);
    memset(T, 0, q * w * sizeof(double));
    if (w == 1) {
        add_row_product(q, p, -1, own, 1, L + p, p + q, T, 0);
        for (Long i = 0; i < q; i++) X[later[i]] += T[i];
    } else {
        subtract(q, w, p, L + p, 1, p + q, own, w, T, w);
        for (Long i = 0; i < q; i++)
            for (Long j = 0; j < w; j += WIDTH) *(Lanes *)(X + later[i] * w + j) += *(Lanes *)(T + i * w + j);
    }
    for (Long i = 0; i < p; i++)
        if (w == 1) own[i] *= f->inverse_pivots[node->first + i];
        else for (Long j = 0; j < w; j += WIDTH) *(Lanes *)(own + i * w + j) *= f->inverse_pivots[node->first + i];
}

static void backward(const Factor *f, const Node *node, const double *U, double *X, Long w, double *T) {
    Long p = node->p, q = node->q;
    const int *later = f->later + node->later;
    double *own = X + node->first * w;
    if (w == 1) {
        for (Long i = 0; i < q; i++) T[i] = X[later[i]];
        add_dots(q, p, -1, T, U + p, p + q, own, 0);
    } else {
        for (Long i = 0; i < q; i++)
            for (Long j = 0; j < w; j += WIDTH) *(Lanes *)(T + i * w + j) = *(Lanes *)(X + later[i] * w + j);
        subtract(p, w, q, U + p, p + q, 1, T, w, own, w);
    }
    substitute(U, p + q, p, own, w, 0);
}

/* Mark the nodes that hold some unknowns, and their ancestors. */
static void mark_paths(const Factor *f, const int *unknowns, Long size, char *marks) {
    memset(marks, 0, f->count);
    for (Long i = 0; i < size; i++)
        for (int s = f->node_of[f->position[unknowns[i]]]; s >= 0 && !marks[s]; s = f->nodes[s].parent)
            marks[s] = 1;
}

static Long padded(Long count) { return (count + WIDTH - 1) / WIDTH * WIDTH; }

/* Solve for `count` right-hand sides that are zero outside `rows`, and set the unknowns `wanted`.
 * Only the branches that lead to these are visited. b[c, i] stands at c * down + i * across,
 * and x[c, i] likewise.
 * Returns 0 if memory runs out. */
Long factor_solve(const Factor *f, Long transposed, Long count, const double *b, Long down,
                  Long across, const int *rows, Long num_rows, double *x, Long x_down, Long x_across,
                  const int *wanted, Long num_wanted) {
    /* Large fronts are worth reading less often. Otherwise the vectors should stay in the cache. */
    Long chunk = f->entries > 100L * f->n ? (count > 64 ? 96 : 32) : count == 24 ? 24 : 16;
    Long widest = count == 1 ? 1 : MIN(padded(count), chunk);
    char *memory = malloc((f->n + f->widest) * widest * sizeof(double) + 2 * f->count + 64);
    if (!memory) return 0;
    double *X = (double *)(memory + -(uintptr_t)memory % 64), *T = X + f->n * widest;
    char *loaded = (char *)(T + f->widest * widest), *needed = loaded + f->count;
    mark_paths(f, rows, num_rows, loaded), mark_paths(f, wanted, num_wanted, needed);
    for (Long c = 0; c < count; c += chunk) {
        Long used = MIN(chunk, count - c), w = count == 1 ? 1 : padded(used);
        memset(X, 0, f->n * w * sizeof(double));
        for (Long first = 0; first < num_rows; first += 32)
            for (Long j = 0; j < used; j++)
                for (Long i = first; i < MIN(first + 32, num_rows); i++)
                    X[f->position[rows[i]] * w + j] = b[(c + j) * down + rows[i] * across];
        for (int s = 0; s < f->count; s++)
            if (loaded[s]) forward(f, f->nodes + s, (transposed ? f->U : f->L) + f->nodes[s].values, X, w, T);
        for (int s = f->count - 1; s >= 0; s--)
            if (needed[s]) backward(f, f->nodes + s, (transposed ? f->L : f->U) + f->nodes[s].values, X, w, T);
        for (Long first = 0; first < num_wanted; first += 32)
            for (Long j = 0; j < used; j++)
                for (Long i = first; i < MIN(first + 32, num_wanted); i++)
                    x[(c + j) * x_down + wanted[i] * x_across] = X[f->position[wanted[i]] * w + j];
    }
    free(memory);
    return 1;
}

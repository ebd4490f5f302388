/* The multifrontal factorisation A = L D U (Duff and Reid, 1983), without pivoting. */
#include "dissection.h"
#include "factor.h"

typedef void Gemm(char *, char *, void *, void *, void *, double *, const double *, void *,
                  const double *, void *, double *, double *, void *);
static Gemm *gemm;
static Long wide_blas; /* whether its integers have 64 bits */

void use_gemm(Gemm *function, Long wide) { gemm = function, wide_blas = wide; }

/* C -= A B. One of A's steps is 1. BLAS repays its copying only on large matrices. */
static void subtract(Long m, Long n, Long k, const double *A, Long down, Long across,
                     const double *B, Long ldb, double *C, Long ldc) {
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

static void free_analysis(Factor *f) {
    free(f->later), free(f->lower_starts), free(f->lower_rows), free(f->lower_values);
    f->later = f->lower_rows = NULL, f->lower_starts = NULL, f->lower_values = NULL;
}

void factor_free(Factor *f) { free_analysis(f), free(f->order), free(f->nodes), free(f->U), free(f); }

Long factor_entries(const Factor *f) { return f->entries; }

Long factor_scratch(const Factor *f) { return 2 * f->rows * (2 - f->symmetric) + f->stack[0] + f->stack[1]; }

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
        node->q = q, node->later = used, used += q;
        for (Long left = node->p; left > 0; left -= TILE, f->num_panels++)
            f->entries += (2 - f->symmetric) * panel_size(MIN(left, TILE), MAX(left - TILE, 0) + q);
        f->rows = MAX(f->rows, (Long)node->p * (node->p + q));
        height[node->side] += (Long)q * q;
        f->stack[node->side] = MAX(f->stack[node->side], height[node->side]);
        for (int c = 0; c < 2 && node->left >= 0; c++) {
            Long size = f->nodes[c ? node->right : node->left].q;
            height[!node->side] -= size * size;
        }
    }
    f->U = seen ? malloc(((2 - f->symmetric) * f->num_panels + 1) * sizeof(Panel)) : NULL;
    if (f->U) f->L = f->symmetric ? f->U : f->U + f->num_panels;
    return free(seen), f->U != NULL;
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

enum { BAND = 96 }; /* rows of a Schur complement that are updated together */

/* A node's dense matrix: its p rows, its p columns as rows, and the q by q rest. */
typedef struct {
    Long p, m;
    int symmetric;
    double *rows, *columns, *U, *L, *rest;
} Front;

/* Eliminate the pivots from `a` up to `b`, within those rows and columns. */
static void eliminate(const Front *t, Long a, Long b) {
    Long m = t->m, h = a + (b - a > 8 ? (b - a + 7) / 8 * 4 : (b - a) / 2);
    if (b - a == 1) {
        double inverse = 1 / t->rows[a * m + a];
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
    Long p = t->p, q = t->m - p, band = !t->symmetric ? q : p < 48 ? BAND / 6 : BAND;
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

/* Store a front's rows of U, or of the transpose of L, after the f->entries in use. */
static void pack(Factor *f, const Node *node, const Front *t, const double *rows, Panel *panel, double *storage,
                 int *columns) {
    for (Long a = 0, m = t->m; a < t->p; a += TILE, panel++) {
        Long height = MIN(TILE, t->p - a), count = 0;
        double *to = storage + f->entries;
        for (Long r = a; r < a + height; r++) *to++ = 1 / t->rows[r * m + r];
        for (Long c = a; c < a + height; c++)
            for (Long r = a; r < c; r++) *to++ = rows[r * m + c];
        for (Long c = a + height; c < m; c++) {
            int any = 0;
            for (Long r = 0; r < height; r++) any |= (to[r] = rows[(a + r) * m + c]) != 0;
            columns[count] = c < t->p ? node->first + c : f->later[node->later + c - t->p];
            count += any, to += any * height;
        }
        memcpy(to, columns, count * sizeof(int));
        *panel = (Panel){node->first + a, height, count, node - f->nodes, f->entries};
        f->entries += panel_size(height, count);
    }
}

/* Factorise into `storage`. `diagonal` gets D, in the caller's numbering. */
void factor_compute(Factor *f, const Long *starts, const int *columns, const double *values,
                    double *storage, double *scratch, int *where, double *diagonal) {
    double *top[2] = {scratch, scratch + f->stack[0]}, *rows = top[1] + f->stack[1];
    int *place = where + f->n, done = 0;
    f->entries = 0;
    for (const Node *node = f->nodes; node < f->nodes + f->count; node++) {
        Long p = node->p, q = node->q, m = p + q, second = f->symmetric ? 0 : p * m;
        double *U = rows + p * m + second;
        Front t = {p, m, f->symmetric, rows, rows + second, U, U + second, top[node->side]};
        top[node->side] += q * q;
        memset(t.rows, 0, (p * m + second) * sizeof(double));
        for (Long i = 0; i < q; i++) {
            Long from = f->symmetric ? i - i % BAND : 0;
            memset(t.rest + i * q + from, 0, (q - from) * sizeof(double));
        }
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
        if (p) eliminate(&t, 0, p);
        for (int i = 0; i < p; i++) diagonal[f->order[node->first + i]] = t.rows[i * m + i];
        pack(f, node, &t, t.U, f->U + done, storage, place);
        if (!f->symmetric) pack(f, node, &t, t.L, f->L + done, storage, place);
        done += (p + TILE - 1) / TILE;
        if (p) update_rest(&t);
    }
    free_analysis(f);
}

/* The multifrontal factorisation (Duff and Reid, 1983), without pivoting.
 *
 * Fronts are stored in strips that are one register wide. BLAS would copy its operands into this layout
 * for each product. The products here need no such copies, so they are fast on small fronts too. */
#include "packing.h"
#include "substitution.h"

enum { DEPTH = 128 };        /* the number of pivots that update the front together */
enum { SPAN = 240 / WIDTH }; /* the number of strips for which the rows of these pivots fit in the cache */
/* The number of blocks that are updated together. With three blocks, GCC runs out of the sixteen
 * registers of AVX. */
enum { BLOCKS = WIDTH == 8 ? ABREAST : MIN(ABREAST, 2) };

/* The dense frontal matrix of a node. Side 0 is its upper triangle, and side 1 is the transpose of its
 * lower triangle. The p pivots and the q later unknowns are each padded with zeros to whole strips. In a
 * diagonal block, the entries below the diagonal are meaningless and never used. */
typedef struct {
    Long p, own, strips; /* the numbers of pivots, of strips that hold pivots, and of all strips */
    int sides, hermitian;
    Row *top[2];  /* the rows of the pivots */
    Row *rest[2]; /* the triangle that becomes the Schur complement */
    Number *inverses;
} Front;

INLINE Row *top_strip(const Front *t, int side, Long s) { return t->top[side] + trapezium_rows(s, t->own); }

/* The i-th square block of strip s. Each block has WIDTH rows. */
INLINE Row *block_at(const Front *t, int side, Long i, Long s) {
    if (i < t->own) return top_strip(t, side, s) + i * WIDTH;
    return t->rest[side] + triangle_rows(s - t->own) + (i - t->own) * WIDTH;
}

/* The factors by which pivot row k is multiplied before it is subtracted from the rows of the i-th
 * block. */
INLINE Row multipliers(const Front *t, int side, Long i, Long k) {
    Row row = top_strip(t, t->sides - 1 - side, i)[k];
    return times(t->inverses[k], t->hermitian ? conjugate(row) : row);
}

/* Subtract multiples of `depth` pivot rows from `wide` adjacent blocks. If `fresh` is set, the blocks
 * are not yet initialised and count as zero. */
INLINE void update_blocks(const Front *t, int side, Long i, Long s, int wide, const Row *factors, Long first,
                          Long depth, int fresh) {
    Row sums[WIDTH][BLOCKS], *blocks[BLOCKS];
    const Row *pivots[BLOCKS];
    EACH(w, wide) blocks[w] = block_at(t, side, i, s + w), pivots[w] = top_strip(t, side, s + w) + first;
    EACH(w, wide) EACH(r, WIDTH) sums[r][w] = (Row){0};
    if (depth > 32) EACH(w, wide) EACH(r, WIDTH * PARTS * WIDTH / 8) __builtin_prefetch((char *)blocks[w] + 64 * r, 1);
    for (Long k = 0; k < depth; k++) {
        Row row[BLOCKS];
        EACH(w, wide) row[w] = pivots[w][k];
        EACH(r, WIDTH) EACH(w, wide) sums[r][w] = minus(sums[r][w], lane(factors + k, r), row[w]);
    }
    if (!fresh) EACH(w, wide) EACH(r, WIDTH) EACH(k, PARTS) sums[r][w].part[k] += blocks[w][r].part[k];
    EACH(w, wide) EACH(r, WIDTH) blocks[w][r] = sums[r][w];
}

/* Subtract multiples of `depth` pivot rows, starting at row `first`, from the i-th block of each strip
 * from s up to `end`. */
static void update(const Front *t, int side, Long i, Long s, Long end, Long first, Long depth) {
    Row factors[DEPTH] __attribute__((aligned(64)));
    int fresh = i >= t->own && !first;
    if (!depth && !fresh) return;
    for (Long k = 0; k < depth; k++) factors[k] = multipliers(t, side, i, first + k);
    for (Long wide; s < end; s += wide) {
        wide = MIN(end - s == 4 ? 2 : end - s, BLOCKS);
        if (wide == BLOCKS) update_blocks(t, side, i, s, BLOCKS, factors, first, depth, fresh);
        else if (wide == 2) update_blocks(t, side, i, s, MIN(2, BLOCKS), factors, first, depth, fresh);
        else update_blocks(t, side, i, s, 1, factors, first, depth, fresh);
    }
}

/* Factorise the i-th diagonal block. */
static void find_pivots(const Front *t, Long i) {
    for (Long k = 0; k < MIN(WIDTH, t->p - i * WIDTH); k++) {
        Number pivot = lane(block_at(t, 0, i, i) + k, k);
        t->inverses[i * WIDTH + k] = t->hermitian ? 1 / __real__ pivot : 1 / pivot;
        for (int side = 0; side < t->sides; side++) {
            Row *block = block_at(t, side, i, i), factors = multipliers(t, side, i, i * WIDTH + k);
            for (Long r = k + 1; r < WIDTH; r++) block[r] = minus(block[r], lane(&factors, r), block[k]);
        }
    }
}

/* Apply the row operations of find_pivots to the i-th block of each strip from s up to `end`. */
static void follow_pivots(const Front *t, int side, Long i, Long s, Long end) {
    Row factors[WIDTH], rows[WIDTH];
    for (Long k = 0; k < WIDTH; k++) factors[k] = i * WIDTH + k < t->p ? multipliers(t, side, i, i * WIDTH + k) : (Row){0};
    for (; s < end; s++) {
        Row *block = block_at(t, side, i, s);
        EACH(r, WIDTH) {
            rows[r] = block[r];
            EACH(k, r) rows[r] = minus(rows[r], lane(factors + k, r), rows[k]);
            block[r] = rows[r];
        }
    }
}

/* Eliminate the pivots, and set `rest` to their contribution to the Schur complement. */
static void eliminate(const Front *t) {
    for (Long first = 0; first < MAX(t->p, 1); first += DEPTH)
        for (Long start = first / WIDTH; start < t->strips; start += SPAN) {
            Long last = MIN(first + DEPTH, t->p), end = MIN(start + SPAN, t->strips);
            for (Long i = first / WIDTH; i < end; i++) {
                for (int side = 0; side < t->sides; side++)
                    update(t, side, i, MAX(i, start), end, first, MIN(i * WIDTH, last) - first);
                if (i * WIDTH >= last) continue;
                if (i >= start) find_pivots(t, i);
                for (int side = 0; side < t->sides; side++) follow_pivots(t, side, i, MAX(i + 1, start), end);
            }
        }
}

/* The Schur complement of a child node. `place` gives the index of each of its q unknowns in the
 * parent's front. The first `early` of these unknowns are pivots of the parent. */
typedef struct {
    Long q, early;
    const Row *rest;
    int *place;
} Child;

/* Add a child's rows to the pivot rows of the front, or with `to_rest` to its other rows. Columns are
 * added together as long as they are adjacent both in a strip of the child and in a strip of the front. */
static void extend_add(const Front *t, const Child *child, int to_rest) {
    const int *place = child->place;
    const Long first = to_rest ? child->early : 0, last = to_rest ? child->q : child->early;
    for (int side = 0; side < t->sides && first < last; side++)
        for (Long b = first, end; b < child->q; b = end) {
            Long s = place[b] / WIDTH, at = place[b] % WIDTH;
            for (end = b + 1; end < child->q && end % WIDTH && place[end] % WIDTH && place[end] == place[end - 1] + 1;) end++;
            const Row *strip = child->rest + side * triangle_rows(strips_of(child->q)) + triangle_rows(b / WIDTH);
            const double *from = (const double *)strip + b % WIDTH - at;
            const Bits mask = lanes_between(at, at + end - b);
            Row *to = to_rest ? block_at(t, side, t->own, s) - t->own * WIDTH : top_strip(t, side, s);
            for (Long a = first; a < MIN(end, last); a++)
                EACH(k, PARTS) to[place[a]].part[k] += masked(load(from, (a * PARTS + k) * WIDTH, WIDTH, 0), mask);
        }
}

typedef struct {
    const Long *starts;
    const int *columns;
    const Number *values;
} Matrix;

/* The offset, in doubles, of the entry in the first row and the j-th column of one side of a front. */
INLINE Long column_start(const Front *t, Long j) { return trapezium_rows(j / WIDTH, t->own) * PARTS * WIDTH + j % WIDTH; }

/* Set the pivot rows to the matrix's own entries. `where` gives each unknown's index in the front.
 * `starts` is a workspace with one entry for each column of the front. */
static void assemble(const Front *t, const Plan *plan, const Node *node, const Matrix A, const int *where, Long *starts) {
    const int n = plan->n, first = node->first, *position = plan->position;
    for (Long j = 0; j < t->strips * WIDTH; j++) starts[j] = column_start(t, j);
    memset(t->top[0], 0, t->sides * trapezium_rows(t->strips, t->own) * sizeof(Row));
    for (int i = first; i < first + node->p; i++)
        for (Long e = A.starts[plan->order[i]], end = A.starts[plan->order[i] + 1]; e < end; e++) {
            int j = A.columns[e] < n ? position[A.columns[e]] : -1;
            if (j >= i) add_to_lane(t->top[0] + i - first, starts[where[j]], A.values[e]);
        }
    const Long *lower = plan->lower_starts + (node - plan->nodes);
    for (Long l = lower[0]; l < lower[1]; l++) {
        const int i = plan->lower_rows[l], last = MIN(i, first + node->p);
        const Long start = starts[where[i]];
        for (Long e = A.starts[plan->order[i]], end = A.starts[plan->order[i] + 1]; e < end; e++) {
            int j = A.columns[e] < n ? position[A.columns[e]] : -1;
            if (first <= j && j < last) add_to_lane(t->top[1] + j - first, start, A.values[e]);
        }
    }
}

/* Make a single-precision factor reproduce constant solutions. The Corrections of panels.h preserve the
 * row sums of U, but the load of a constant solution also passes through the rounded L. So adjust each
 * pivot, by no more than rounding would, until this load gives back the constant. */
static void match_constants(const Factor *f, const Matrix A, const Number *sums, Number *x) {
    const Plan *plan = f->plan;
    for (int i = 0; i < plan->n; i++) {
        Number sum = 0;
        for (Long e = A.starts[i]; e < A.starts[i + 1]; e++) sum += A.columns[e] < plan->n ? A.values[e] : 0;
        x[plan->position[i]] = sum;
    }
    sweep(f, plan->sides - 1, NULL, (Real *)x, 0, 1, 1);
    for (int i = 0; i < plan->n; i++) {
        Number change = sums[i] / x[i] - 1;
        if (__builtin_fabs(__real__ change) + __builtin_fabs(__imag__ change) < 0x1p-22) f->inverses[i] *= 1 + change;
    }
}

/* The bytes of scratch that the factorisation needs. */
Long NAME(scratch)(const Plan *plan) {
    Long rows = plan->widest + WIDTH + plan->stacks[0] + plan->stacks[1] + plan->top + 1;
    return 64 + rows * sizeof(Row) + 2 * plan->n * sizeof(Number) + (plan->n + 2 * plan->widest) * sizeof(int);
}

/* Factorise into `storage` and `inverses`. Returns how many bytes of the storage are in use. */
Long NAME(compute)(const Plan *plan, char *storage, Number *inverses, Long single, Long hermitian, const Long *starts,
                   const int *columns, const Number *values, char *scratch) {
    const Factor f = {plan, storage, inverses, single, PARTS == 2 && hermitian};
    const Matrix A = {starts, columns, values};
    Packer packer = {plan->sides * plan->num_panels * sizeof(Panel), aligned(scratch)};
    Row *stacks[2] = {packer.columns + plan->widest + WIDTH};
    stacks[1] = stacks[0] + plan->stacks[0];
    Row *top = stacks[1] + plan->stacks[1];
    packer.sums = (Number *)(top + plan->top + 1);
    int *where = (int *)(packer.sums + 2 * plan->n), *places = where + plan->n;
    for (const Node *node = plan->nodes; node < plan->nodes + plan->count; node++) {
        const Long p = node->p, own = strips_of(p), later = strips_of(node->q);
        Row *rest = stacks[node->stack];
        stacks[node->stack] += plan->sides * triangle_rows(later);
        const Front t = {p, own, own + later, plan->sides, f.hermitian, {top, top + trapezium_rows(own + later, own)},
                         {rest, rest + triangle_rows(later)}, inverses + node->first};
        for (Long i = 0; i < p + node->q; i++) where[plan->fronts[node->front + i]] = i < p ? i : i - p + own * WIDTH;
        assemble(&t, plan, node, A, where, (Long *)packer.columns);
        Child children[2] = {{0}};
        for (int c = 0; c < 2 && node->left >= 0; c++) {
            const Node *from = plan->nodes + (c ? node->left : node->right);
            Child *child = children + c;
            stacks[from->stack] -= plan->sides * triangle_rows(strips_of(from->q));
            *child = (Child){from->q, 0, stacks[from->stack], places + c * plan->widest};
            for (Long i = 0; i < from->q; i++)
                child->early += (child->place[i] = where[plan->fronts[from->front + from->p + i]]) < p;
            extend_add(&t, child, 0);
        }
        eliminate(&t);
        for (int c = 0; c < 2; c++) extend_add(&t, children + c, 1);
        for (int side = 0; side < plan->sides; side++)
            for (Long a = 0; a < p; a += WIDTH) pack(&f, &packer, side, node, a, t.top[side], places);
    }
    /* The pivots of a Hermitian matrix must stay real. */
    if (single && !f.hermitian) match_constants(&f, A, packer.sums, packer.sums + plan->n);
    return packer.used + SLACK;
}

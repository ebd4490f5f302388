/* Solves with the factors of frontal.c. The vectors stand side by side, `w` numbers an unknown. */
#include "factor.h"

enum { MOST = 32 };     /* vectors at a time, which then stay in the cache */
enum { STRETCH = 256 }; /* unknowns that are turned from rows into columns together */

/* A panel at work. `soon` leads through the next one, by `step` bytes a column, to fetch it early. */
typedef struct {
    const double *head;
    Long first, count, w, step;
    const char *soon;
} Pass;

#define EACH(i, n) UNROLL for (int i = 0; i < (n); i++)

/* Either substitution for one vector. A column of the panel fills a register. */
INLINE void on_one(const Pass p, double *x, int height, int forward) {
    const double *triangle = p.head + height, *v = p.head + head_size(height);
    const int *columns = (const int *)(v + p.count * height);
    double *own = x + p.first;
    if (forward) {
        EACH(c, height) EACH(r, c) own[c] -= triangle[c * (c - 1) / 2 + r] * own[r];
        Lanes known = load(own, 0, height, 0);
        for (Long j = 0; j < p.count; j++) {
            __builtin_prefetch(v + j * height + 512);
            x[columns[j]] -= total(known * load(v, j * height, height, 0));
        }
        EACH(r, height) own[r] *= p.head[r];
        return;
    }
    Lanes sums[4] = {{0}};
    Long j = p.count;
    for (; j >= 4; j -= 4)
        EACH(i, 4) {
            __builtin_prefetch(v + (j - 1 - i) * height - 512);
            sums[i] -= x[columns[j - 1 - i]] * load(v, (j - 1 - i) * height, height, 0);
        }
    while (j--) sums[0] -= x[columns[j]] * load(v, j * height, height, 0);
    add_to(own, sums[0] + sums[1] + (sums[2] + sums[3]), height);
    for (int c = height - 1; c > 0; c--)
        for (int r = 0; r < c; r++) own[r] -= triangle[c * (c - 1) / 2 + r] * own[c];
}

/* The same for `wide` registers of each row of X. The panel's own rows stay in registers. */
INLINE void on_lanes(const Pass p, double *X, int height, int wide, int forward) {
    const double *triangle = p.head + height, *v = p.head + head_size(height);
    const int *columns = (const int *)(v + p.count * height);
    Lanes own[TILE][3], other[3];
    EACH(r, height) EACH(k, wide) own[r][k] = ((Lanes *)(X + (p.first + r) * p.w))[k];
    if (forward) EACH(c, height) EACH(r, c) EACH(k, wide) own[c][k] -= triangle[c * (c - 1) / 2 + r] * own[r][k];
    for (Long j = 0; j < p.count; j++, v += height) {
        Lanes *row = (Lanes *)(X + columns[j] * p.w);
        __builtin_prefetch(p.soon + j * p.step, 0, 2);
        EACH(k, wide) other[k] = row[k];
        EACH(r, height) EACH(k, wide) {
            if (forward) other[k] -= v[r] * own[r][k];
            else own[r][k] -= v[r] * other[k];
        }
        if (forward) EACH(k, wide) row[k] = other[k];
    }
    if (!forward)
        EACH(up, height) {
            const int c = height - 1 - up;
            EACH(r, c) EACH(k, wide) own[r][k] -= triangle[c * (c - 1) / 2 + r] * own[c][k];
        }
    EACH(r, height) EACH(k, wide) ((Lanes *)(X + (p.first + r) * p.w))[k] = (forward ? p.head[r] : 1) * own[r][k];
}

INLINE void substitute(Pass p, double *X, int height, int forward) {
    if (p.w == 1) on_one(p, X, height, forward);
    for (Long left = p.w / WIDTH, wide; left; left -= wide, X += wide * WIDTH, p.soon += p.count * p.step) {
        wide = left == 4 ? 2 : MIN(left, 3);
        if (wide == 3) on_lanes(p, X, height, 3, forward);
        else if (wide == 2) on_lanes(p, X, height, 2, forward);
        else on_lanes(p, X, height, 1, forward);
    }
}

/* Go through the panels of the marked nodes: forward, with the division by D, or backward. */
INLINE void sweep(const Factor *f, const Panel *panels, const double *storage, const char *marks, double *X,
                  Long w, int forward) {
    Long strips = (w + 3 * WIDTH - 1) / (3 * WIDTH), way = forward ? 1 : -1;
    for (Long i = forward ? 0 : f->num_panels - 1; 0 <= i && i < f->num_panels; i += way) {
        const Panel *panel = panels + i, *next = panels + MAX(MIN(i + way, f->num_panels - 1), 0);
        if (!marks[panel->node]) continue;
        Pass p = {storage + panel->start, panel->first, panel->count, w, 64 / strips, (const char *)(storage + next->start)};
#define HEIGHT(h) case h: if (h <= TILE) substitute(p, X, MIN(h, TILE), forward); break;
        switch (panel->height) { HEIGHT(1) HEIGHT(2) HEIGHT(3) HEIGHT(4) HEIGHT(5) HEIGHT(6) HEIGHT(7) HEIGHT(8) }
    }
}

/* Mark the nodes that hold some unknowns and their ancestors, or more. */
static void mark_paths(const Factor *f, const int *unknowns, Long size, char *marks) {
    memset(marks, size >= f->n, f->count);
    for (Long i = 0; i < size && size < f->n; i++)
        for (int s = f->node_of[f->position[unknowns[i]]]; s >= 0 && !marks[s]; s = f->nodes[s].parent)
            marks[s] = 1;
}

/* Copy a register's worth of numbers, or `count` if that is fewer. */
INLINE void copy(Long count, const double *from, Long from_step, double *to, Long to_step) {
    if (count >= WIDTH) EACH(j, WIDTH) to[j * to_step] = from[j * from_step];
    else for (Long j = 0; j < count; j++) to[j * to_step] = from[j * from_step];
}

static Long padded(Long count) { return count == 1 ? 1 : (count + WIDTH - 1) / WIDTH * WIDTH; }

/* Solve for `count` right-hand sides, given by their entries in `rows`, and give the unknowns
 * `wanted`. Only the branches that lead to these are visited. b[c, i] stands at c * down + i * across,
 * and x[c, i] likewise.
 * Returns 0 if memory runs out. */
Long factor_solve(const Factor *f, const double *storage, Long transposed, Long count, const double *b,
                  Long down, Long across, const int *rows, Long num_rows, double *x, Long x_down,
                  Long x_across, const int *wanted, Long num_wanted) {
    Long widest = padded(MIN(count, MOST));
    char *memory = malloc(f->n * widest * sizeof(double) + 2 * f->count + 64);
    if (!memory) return 0;
    double *X = (double *)(memory + -(uintptr_t)memory % 64);
    char *loaded = (char *)(X + f->n * widest), *needed = loaded + f->count;
    mark_paths(f, rows, num_rows, loaded), mark_paths(f, wanted, num_wanted, needed);
    for (Long c = 0; c < count; c += MOST) {
        Long used = MIN(MOST, count - c), w = padded(used);
        memset(X, 0, f->n * w * sizeof(double));
        for (Long first = 0; first < num_rows; first += STRETCH)
            for (Long j = 0; j < used; j += WIDTH)
                for (Long i = first; i < MIN(first + STRETCH, num_rows); i++)
                    copy(used - j, b + (c + j) * down + i * across, down, X + f->position[rows[i]] * w + j, 1);
        sweep(f, transposed ? f->U : f->L, storage, loaded, X, w, 1);
        sweep(f, transposed ? f->L : f->U, storage, needed, X, w, 0);
        for (Long first = 0; first < num_wanted; first += STRETCH)
            for (Long j = 0; j < used; j += WIDTH)
                for (Long i = first; i < MIN(first + STRETCH, num_wanted); i++)
                    copy(used - j, X + f->position[wanted[i]] * w + j, 1, x + (c + j) * x_down + i * x_across, x_down);
    }
    free(memory);
    return 1;
}

/* The graph of a buffered patch's boundary, along which its random data is smoothed. */
#include "dense.h"

typedef struct {
    const Long *starts;
    const int *columns; /* negative columns are ignored */
    const double *sizes;
    int *first, *next, *rows; /* a linked list of each column's entries, and the row of each entry */
} Links;

/* Build the linked lists of A in `work`, and return the start of the unused part of `work`. */
static int *list_columns(Links *A, Long rows, Long columns, int *work) {
    A->first = work, A->next = A->first + columns, A->rows = A->next + A->starts[rows];
    for (Long j = 0; j < columns; j++) A->first[j] = -1;
    for (Long i = 0; i < rows; i++)
        for (Long e = A->starts[i]; e < A->starts[i + 1]; e++)
            if (A->columns[e] >= 0) A->rows[e] = i, A->next[e] = A->first[A->columns[e]], A->first[A->columns[e]] = e;
    return A->rows + A->starts[rows];
}

/* Compute (D + D^T) / 2 + E^T E in CSR form, and keep only the entries between different dofs of the
 * same component. Each row starts with a zero on the diagonal. D has shape (size, size), and E has shape
 * (inner, size). `work` must hold three integers for each dof and two for each entry of D and E. */
void link_boundary(Long size, Long inner, const Long *d_starts, const int *d_columns, const double *d,
                   const Long *e_starts, const int *e_columns, const double *e, const Long *components,
                   int *work, int *starts, int *columns, double *links) {
    Links D = {d_starts, d_columns, d}, E = {e_starts, e_columns, e};
    int *slots = list_columns(&E, inner, size, list_columns(&D, size, size, work)), count = starts[0] = 0;
    for (Long j = 0; j < size; j++) slots[j] = -1;
#define LINK(j, strength)                                                                      \
    if (j >= 0 && j != i && components[j] == components[i]) {                                  \
        if (slots[j] < starts[i]) columns[count] = j, links[count] = 0, slots[j] = count++;    \
        links[slots[j]] += strength;                                                           \
    }
    for (Long i = 0; i < size; starts[++i] = count) {
        columns[count] = i, links[count++] = 0;
        for (Long k = D.starts[i]; k < D.starts[i + 1]; k++) LINK(D.columns[k], D.sizes[k] / 2)
        for (Long k = D.first[i]; k >= 0; k = D.next[k]) LINK(D.rows[k], D.sizes[k] / 2)
        for (Long k = E.first[i]; k >= 0; k = E.next[k])
            for (Long l = E.starts[E.rows[k]]; l < E.starts[E.rows[k] + 1]; l++) LINK(E.columns[l], E.sizes[k] * E.sizes[l])
    }
}

/* Counts what a rank sends, through MPI's profiling interface. It sees all callers alike: this
 * package, DOLFINx, PETSc and MUMPS. It must be loaded before the MPI library. */
#include <mpi.h>

enum { MESSAGES, BYTES, COLLECTIVES, COLLECTED, KINDS, MOST_REQUESTS = 1 << 14 };

/* Of messages to one rank, their number and bytes. Of collectives, their number and the bytes of
 * this rank's larger buffer. */
long long traffic[KINDS];

static struct { MPI_Request request; long long bytes; } persistent[MOST_REQUESTS];
static int num_persistent;

static long long bytes(long long count, MPI_Datatype type) {
    int size = 0;
    if (count) PMPI_Type_size(type, &size);
    return count * size;
}

static int ranks(MPI_Comm comm) {
    int size;
    return PMPI_Comm_size(comm, &size), size;
}

static int rank(MPI_Comm comm) {
    int mine;
    return PMPI_Comm_rank(comm, &mine), mine;
}

static int neighbours(MPI_Comm comm) {
    int in, out, weighted;
    return PMPI_Dist_graph_neighbors_count(comm, &in, &out, &weighted), out;
}

static void message(long long size) { traffic[MESSAGES]++, traffic[BYTES] += size; }

static void collective(MPI_Comm comm, long long size) {
    if (ranks(comm) > 1) traffic[COLLECTIVES]++, traffic[COLLECTED] += size;
}

static int place(MPI_Request request) {
    int i = 0;
    while (i < num_persistent && persistent[i].request != request) i++;
    return i;
}

static void remember(MPI_Request request, long long size) {
    if (num_persistent == MOST_REQUESTS) PMPI_Abort(MPI_COMM_WORLD, 1);
    persistent[num_persistent].request = request, persistent[num_persistent++].bytes = size;
}

int MPI_Request_free(MPI_Request *request) {
    int i = place(*request);
    if (i < num_persistent) persistent[i] = persistent[--num_persistent];
    return PMPI_Request_free(request);
}

int MPI_Start(MPI_Request *request) {
    int i = place(*request);
    if (i < num_persistent) message(persistent[i].bytes);
    return PMPI_Start(request);
}

int MPI_Startall(int count, MPI_Request *requests) {
    int error = MPI_SUCCESS;
    for (int i = 0; i < count && !error; i++) error = MPI_Start(requests + i);
    return error;
}

#define WRAP(name, parameters, arguments, ...) \
    int MPI_##name parameters { int error = PMPI_##name arguments; __VA_ARGS__; return error; }
#define SUM(counts, n) ({ long long sum = 0; for (int i = 0; i < (n); i++) sum += counts[i]; sum; })
#define AT_ROOT(whole, part) (rank(comm) == root ? (whole) : (part))

/* Parameters, and the same as arguments. N and D are the types of counts and displacements. */
#define SENT(N) const void *s, N n, MPI_Datatype t
#define FOUND(N) void *r, N m, MPI_Datatype u
#define SENT_V(N, D) const void *s, const N *n, const D *at, MPI_Datatype t
#define FOUND_V(N, D) void *r, const N *m, const D *to, MPI_Datatype u
#define TO int other, int tag, MPI_Comm comm
#define FOLD(N) const void *s, void *r, N n, MPI_Datatype t, MPI_Op op

#define BLOCKING(name, N) WRAP(name, (SENT(N), TO), (s, n, t, other, tag, comm), message(bytes(n, t)))
#define LATER(name, N, ...) WRAP(name, (SENT(N), TO, MPI_Request *q), (s, n, t, other, tag, comm, q), __VA_ARGS__)
#define FOLDING(name, N) WRAP(name, (FOLD(N), MPI_Comm comm), (s, r, n, t, op, comm), collective(comm, bytes(n, t)))
#define EVERY(name, N) \
    WRAP(name, (SENT(N), FOUND(N), MPI_Comm comm), (s, n, t, r, m, u, comm), collective(comm, ranks(comm) * bytes(m, u)))
#define TO_NEIGHBOURS for (int i = 0; i < neighbours(comm); i++) message(bytes(n[i], t))

/* Since MPI 4 each function has a twin for large counts, whose name ends in _c. */
#define ALL(c, N, D) \
    BLOCKING(Send##c, N) BLOCKING(Ssend##c, N) BLOCKING(Bsend##c, N) \
    LATER(Isend##c, N, message(bytes(n, t))) LATER(Issend##c, N, message(bytes(n, t))) \
    LATER(Send_init##c, N, remember(*q, bytes(n, t))) \
    WRAP(Neighbor_alltoallv##c, (SENT_V(N, D), FOUND_V(N, D), MPI_Comm comm), \
         (s, n, at, t, r, m, to, u, comm), TO_NEIGHBOURS) \
    WRAP(Ineighbor_alltoallv##c, (SENT_V(N, D), FOUND_V(N, D), MPI_Comm comm, MPI_Request *q), \
         (s, n, at, t, r, m, to, u, comm, q), TO_NEIGHBOURS) \
    FOLDING(Allreduce##c, N) FOLDING(Scan##c, N) FOLDING(Exscan##c, N) \
    EVERY(Allgather##c, N) EVERY(Alltoall##c, N) \
    WRAP(Reduce##c, (FOLD(N), int root, MPI_Comm comm), (s, r, n, t, op, root, comm), collective(comm, bytes(n, t))) \
    WRAP(Bcast##c, (FOUND(N), int root, MPI_Comm comm), (r, m, u, root, comm), collective(comm, bytes(m, u))) \
    WRAP(Allgatherv##c, (SENT(N), FOUND_V(N, D), MPI_Comm comm), (s, n, t, r, m, to, u, comm), \
         collective(comm, bytes(SUM(m, ranks(comm)), u))) \
    WRAP(Alltoallv##c, (SENT_V(N, D), FOUND_V(N, D), MPI_Comm comm), (s, n, at, t, r, m, to, u, comm), \
         collective(comm, bytes(SUM(m, ranks(comm)), u))) \
    WRAP(Gather##c, (SENT(N), FOUND(N), int root, MPI_Comm comm), (s, n, t, r, m, u, root, comm), \
         collective(comm, AT_ROOT(ranks(comm) * bytes(m, u), bytes(n, t)))) \
    WRAP(Scatter##c, (SENT(N), FOUND(N), int root, MPI_Comm comm), (s, n, t, r, m, u, root, comm), \
         collective(comm, AT_ROOT(ranks(comm) * bytes(n, t), bytes(m, u)))) \
    WRAP(Gatherv##c, (SENT(N), FOUND_V(N, D), int root, MPI_Comm comm), (s, n, t, r, m, to, u, root, comm), \
         collective(comm, AT_ROOT(bytes(SUM(m, ranks(comm)), u), bytes(n, t)))) \
    WRAP(Scatterv##c, (SENT_V(N, D), FOUND(N), int root, MPI_Comm comm), (s, n, at, t, r, m, u, root, comm), \
         collective(comm, AT_ROOT(bytes(SUM(n, ranks(comm)), t), bytes(m, u))))

ALL(, int, int)
#if MPI_VERSION >= 4
ALL(_c, MPI_Count, MPI_Aint)
#endif

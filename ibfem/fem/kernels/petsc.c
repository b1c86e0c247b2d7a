/* The operators and the multigrid as PETSc's KSP sees them: shell matrices and a shell PC.
 *
 * A step makes some ten solves, and each some twenty ghost exchanges, so none of this returns to
 * Python. PETSc is reached through the library that petsc4py loaded: no header or MPI compiler is
 * needed, and none of another installation can be picked up.
 */
#include "common.h"

typedef void *Object; /* a Vec, Mat, PC, KSP or PetscSF */
typedef int (*Broadcast)(Object, MPI_HANDLE, const void *, void *, MPI_HANDLE);
typedef int (*Access)(Object, void *);

static Broadcast PetscSFBcastBegin, PetscSFBcastEnd;
static Access VecGetArrayRead, VecRestoreArrayRead, VecGetArrayWrite, VecRestoreArrayWrite;
static Access PCShellGetContext, PCShellSetContext, PCShellSetApply, PCShellSetName;
static Access MatShellGetContext, MatShellSetContext;
static int (*MatShellSetOperation)(Object, int, void *), (*KSPSolve)(Object, Object, Object);
static MPI_HANDLE single, twice, replace;
static int failure; /* the first error code that PETSc gave, after which nothing is called */

enum { MATOP_MULT = 3 };
enum { REPEATED_TIERS = 2 }; /* a W-cycle on these keeps the rate the same on any depth */
#define CALL(call) (failure = failure ? failure : (call))
#define BIND(name) (name = find(#name))

void bind_petsc(void *(*find)(const char *), uintptr_t mpi_float, uintptr_t mpi_double,
                uintptr_t mpi_replace)
{
    BIND(PetscSFBcastBegin), BIND(PetscSFBcastEnd), BIND(KSPSolve);
    BIND(VecGetArrayRead), BIND(VecRestoreArrayRead);
    BIND(VecGetArrayWrite), BIND(VecRestoreArrayWrite);
    BIND(PCShellGetContext), BIND(PCShellSetContext), BIND(PCShellSetApply), BIND(PCShellSetName);
    BIND(MatShellGetContext), BIND(MatShellSetContext), BIND(MatShellSetOperation);
    single = (MPI_HANDLE)mpi_float;
    twice = (MPI_HANDLE)mpi_double;
    replace = (MPI_HANDLE)mpi_replace;
}

int petsc_failure(void)
{
    int code = failure;
    failure = 0;
    return code;
}

void broadcast(Object forest, const float *roots, float *leaves)
{
    CALL(PetscSFBcastBegin(forest, single, roots, leaves, replace));
    CALL(PetscSFBcastEnd(forest, single, roots, leaves, replace));
}

void broadcast_doubles(Object forest, const double *roots, double *leaves)
{
    CALL(PetscSFBcastBegin(forest, twice, roots, leaves, replace));
    CALL(PetscSFBcastEnd(forest, twice, roots, leaves, replace));
}

void fill_ghosts(const Block *g, float *field)
{
    broadcast(g->ghosts, field, field);
}

static void remove_mean(long n, double *values)
{
    double sum = 0;
    for (long i = 0; i < n; i++)
        sum += values[i];
    for (long i = 0; i < n; i++)
        values[i] -= sum / n;
}

static void solve_coarsest(const Cycle *c)
{
    const Level *l = c->level + c->count - 1;
    double *values;
    if (CALL(VecGetArrayWrite(c->b, &values)))
        return;
    pack_b(l, values);
    if (c->singular)
        remove_mean(c->nodes, values);
    CALL(VecRestoreArrayWrite(c->b, &values));
    CALL(KSPSolve(c->ksp, c->b, c->x));
    if (CALL(VecGetArrayRead(c->x, &values)))
        return;
    for (long i = 0; i < l->block.size; i++)
        l->x[i] = values[c->number[i]];
    CALL(VecRestoreArrayRead(c->x, &values));
}

static int precondition(Object pc, Object x, Object y)
{
    Shell *shell;
    double *in, *out;
    CALL(PCShellGetContext(pc, &shell));
    CALL(VecGetArrayRead(x, &in));
    if (CALL(VecGetArrayWrite(y, &out)))
        return failure;
    descend(shell->cycle->level, shell->cycle->count, in);
    solve_coarsest(shell->cycle);
    ascend(shell->cycle->level, shell->cycle->count, out);
    shell->in_place = shell->flexible ? y : NULL;
    CALL(VecRestoreArrayRead(x, &in));
    return CALL(VecRestoreArrayWrite(y, &out));
}

static int product(Object matrix, Object x, Object y)
{
    Shell *shell;
    double *in, *out;
    CALL(MatShellGetContext(matrix, &shell));
    CALL(VecGetArrayRead(x, &in));
    if (CALL(VecGetArrayWrite(y, &out)))
        return failure;
    if (shell->in_place != x)
        unpack(shell->cycle->level, in);
    shell->in_place = NULL;
    multiply(shell->cycle->level, out);
    CALL(VecRestoreArrayRead(x, &in));
    return CALL(VecRestoreArrayWrite(y, &out));
}

void fill_shells(Shell *shell, void *matrix, void *pc, char *name)
{
    CALL(MatShellSetContext(matrix, shell));
    CALL(MatShellSetOperation(matrix, MATOP_MULT, product));
    CALL(PCShellSetContext(pc, shell));
    CALL(PCShellSetApply(pc, precondition));
    CALL(PCShellSetName(pc, name));
}

static void solve_last_tier(const GraphCycle *c)
{
    const Tier *t = c->tier + c->smoothed;
    double *values;
    if (CALL(VecGetArrayWrite(c->b, &values)))
        return;
    broadcast_doubles(c->to_whole, t->b, values);
    if (c->singular)
        remove_mean(c->nodes, values);
    CALL(VecRestoreArrayWrite(c->b, &values));
    CALL(KSPSolve(c->ksp, c->b, c->x));
    if (CALL(VecGetArrayRead(c->x, &values)))
        return;
    for (long i = 0; i < t->size; i++)
        t->x[i] = values[c->number[i]];
    CALL(VecRestoreArrayRead(c->x, &values));
}

static void graph_cycle(const GraphCycle *c, long k, const double *b, double *x)
{
    const Tier *t = c->tier + k, *next = t + 1;
    tier_descend(t, c->level + k, b, x);
    if (k + 1 == c->smoothed)
        solve_last_tier(c);
    else {
        graph_cycle(c, k + 1, next->b, next->x);
        if (k < REPEATED_TIERS) {
            double *left = next->spare, *more = next->spare + next->size;
            tier_product(next, c->level[k + 1].weight, next->x, left);
            for (long i = 0; i < next->owned; i++)
                left[i] = next->b[i] - left[i];
            graph_cycle(c, k + 1, left, more);
            for (long i = 0; i < next->owned; i++)
                next->x[i] += more[i];
        }
        broadcast_doubles(next->ghosts, next->x, next->x);
    }
    tier_ascend(t, c->level + k, b, x);
}

static int graph_precondition(Object pc, Object x, Object y)
{
    GraphCycle **cycle;
    double *in, *out;
    CALL(PCShellGetContext(pc, &cycle));
    CALL(VecGetArrayRead(x, &in));
    if (CALL(VecGetArrayWrite(y, &out)))
        return failure;
    graph_cycle(*cycle, 0, in, out);
    CALL(VecRestoreArrayRead(x, &in));
    return CALL(VecRestoreArrayWrite(y, &out));
}

static int graph_product(Object matrix, Object x, Object y)
{
    GraphCycle **cycle;
    double *in, *out;
    CALL(MatShellGetContext(matrix, &cycle));
    CALL(VecGetArrayRead(x, &in));
    if (CALL(VecGetArrayWrite(y, &out)))
        return failure;
    tier_product((*cycle)->tier, (*cycle)->level->weight, in, out);
    CALL(VecRestoreArrayRead(x, &in));
    return CALL(VecRestoreArrayWrite(y, &out));
}

void fill_graph_shells(GraphCycle **cycle, void *matrix, void *pc, char *name)
{
    CALL(MatShellSetContext(matrix, cycle));
    CALL(MatShellSetOperation(matrix, MATOP_MULT, graph_product));
    CALL(PCShellSetContext(pc, cycle));
    CALL(PCShellSetApply(pc, graph_precondition));
    CALL(PCShellSetName(pc, name));
}

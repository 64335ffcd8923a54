/* Counts a process's collective calls, PETSc's and DOLFINx's included. Load with LD_PRELOAD. */
#include <mpi.h>

static int count;

int collectives(void) { return count; }

#define COUNTED(name, parameters, arguments) \
  int MPI_##name parameters { count++; return PMPI_##name arguments; }

COUNTED(Barrier, (MPI_Comm c), (c))
COUNTED(Bcast, (void *b, int n, MPI_Datatype t, int r, MPI_Comm c), (b, n, t, r, c))
COUNTED(Allreduce, (const void *s, void *r, int n, MPI_Datatype t, MPI_Op o, MPI_Comm c),
        (s, r, n, t, o, c))
COUNTED(Allreduce_c, (const void *s, void *r, MPI_Count n, MPI_Datatype t, MPI_Op o, MPI_Comm c),
        (s, r, n, t, o, c))
COUNTED(Allgather,
        (const void *s, int m, MPI_Datatype t, void *r, int n, MPI_Datatype u, MPI_Comm c),
        (s, m, t, r, n, u, c))

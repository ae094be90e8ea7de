/* Couples a model to pda in memory. Compile pda.c with the model, using the MPI that pda runs on, and
 * launch the two together:  mpiexec -n 2 pda run run.toml : -n 4 ./model
 *
 * Every rank of the model makes every call. Any fault ends the whole job with a message. */
#ifndef PDA_H
#define PDA_H

#include <mpi.h>
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

enum pda_type { PDA_FLOAT = 4, PDA_DOUBLE = 8 };

/* Call this right after MPI_Init, or in place of it. It returns the communicator that the model must use
 * instead of MPI_COMM_WORLD: one group of [parallel] subdomains ranks. */
MPI_Comm pda_start(void);

/* Register this rank's piece of a field: a contiguous array of `ndim` dimensions, slowest first. Along each,
 * `shape` is its length with halos, `first` is the index in the whole grid (from 0) of its first point that
 * is not halo, and `halo` is the number of halo points on either side. NULL stands for zeros.
 * Call it again whenever the array moves, as when time levels are swapped. */
void pda_field(const char *name, void *data, enum pda_type type, int ndim, const int *shape, const int *first,
               const int *halo);

/* Call this before every time step. It returns 1 if the step is to be taken, and 0 once the run is over.
 * When a forecast is complete it hands the fields to pda, and fills them and their halos with the next state.
 * `step` is set to the number of the step to take, from 0; it goes back when the group turns to another
 * member. With NULL the model keeps its own clock, and every member needs a group of its own. */
int pda_assimilate(int *step);

/* Call this after the time loop. The fields then hold the last analysis of member pda_member(). */
void pda_finish(void);

/* The member that the fields hold, from 1; at first, the number of the group. In a twin experiment the true
 * run is 0, and the free run -1. */
int pda_member(void);

#ifdef __cplusplus
}
#endif
#endif

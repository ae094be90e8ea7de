/* A model for tests: a ring of 12 points in blocks of 3, dealt to the first two ranks in turn, so that those hold
 * two pieces each and any others none. Its step adds a field that it works out anew only when pda_updated says
 * so, and it prints the steps at which that is. */
#include <stdio.h>

#include "pda.h"

enum { BLOCKS = 4, WIDTH = 3 };

int main(void) {
  int rank, ranks, step;
  double x[BLOCKS][WIDTH], rate[BLOCKS][WIDTH] = {{0}};
  MPI_Comm comm = pda_start();
  MPI_Comm_rank(comm, &rank);
  MPI_Comm_size(comm, &ranks);
  for (int b = 0; b < BLOCKS; b++) {
    for (int i = 0; i < WIDTH; i++) x[b][i] = pda_member() * (1 + WIDTH * b + i), rate[b][i] = 0.1 * x[b][i];
    if (b % (ranks > 1 ? 2 : 1) == rank) pda_field("x", x[b], PDA_DOUBLE, 1, (int[]){WIDTH}, (int[]){WIDTH * b}, NULL);
  }
  while (pda_assimilate(&step)) {
    if (pda_updated()) printf("updated member %d rank %d step %d\n", pda_member(), rank, step);
    for (int b = 0; b < BLOCKS; b++)
      for (int i = 0; i < WIDTH; i++) {
        if (pda_updated()) rate[b][i] = 0.1 * x[b][i];
        x[b][i] += rate[b][i];
        rate[b][i] = 0.1 * x[b][i];
      }
  }
  pda_finish();
  return 0;
}

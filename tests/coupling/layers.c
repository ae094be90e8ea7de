/* A model for tests: three layers on 2 x 4 points, whose first step deepens the top layer, and a tide. */
#include "pda.h"

enum { NZ = 3, NY = 2, NX = 4 };

int main(int count, char **words) {
  double t[NZ][NY * NX], h[NZ][NY * NX], eta[NY * NX], floor[NY * NX], depth[NZ] = {1, 4, 7};
  int step;
  MPI_Init(&count, &words);
  pda_start();
  for (int i = 0; i < NY * NX; i++) {
    h[0][i] = 40, h[1][i] = 60, h[2][i] = 400, eta[i] = 0, floor[i] = 8;
    for (int k = 0; k < NZ; k++) t[k][i] = 24 - 8 * k + (pda_member() % 2 ? -0.5 : 0.5);
  }
  pda_field("t", t, PDA_DOUBLE, 3, (int[]){NZ, NY, NX}, NULL, NULL);
  pda_field("h", h, PDA_DOUBLE, 3, (int[]){NZ, NY, NX}, NULL, NULL);
  pda_field("eta", eta, PDA_DOUBLE, 2, (int[]){NY, NX}, NULL, NULL);
  pda_field("floor", floor, PDA_DOUBLE, 2, (int[]){NY, NX}, NULL, NULL);
  pda_field("depth", depth, PDA_DOUBLE, 1, (int[]){NZ}, NULL, NULL);
  while (pda_assimilate(&step))
    for (int i = 0; i < NY * NX; i++) h[0][i] = 100, h[2][i] = 340, eta[i] = 4;
  pda_finish();
  MPI_Finalize();
  return 0;
}

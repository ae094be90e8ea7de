/* A model for tests: two levels of 5 x 6 points, periodic in x, split along x, with one point of land.
 * Its argument names a quirk. It fills its halos only after a step, so it relies on pda for them before. */
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "pda.h"

enum { NZ = 2, NY = 5, NX = 6, LAND = -999 };

int main(int count, char **words) {
#define QUIRK(name) (count > 1 && !strcmp(words[1], name))
  int rank, ranks, step = 0;
  MPI_Init(&count, &words);
  MPI_Comm comm = pda_start();
  MPI_Comm_rank(comm, &rank);
  MPI_Comm_size(comm, &ranks);
  int i0 = rank * NX / ranks, nx = (rank + 1) * NX / ranks - i0, group = pda_member();
  double levels[2][NZ][NY][nx + 2], (*t)[NY][nx + 2] = levels[0], lon[nx], lat[NY], depth[NZ] = {-5, -50};
  float s[NY][nx], mask[NY][nx], east[NY][nx], north[NY][nx];
  double gain = 0.1 * group;
  for (int j = 0; j < NY; j++)
    for (int i = 0; i < nx; i++) {
      lon[i] = 60 * (i0 + i), lat[j] = 10 * j, east[j][i] = i0 + i + 0.5f * j, north[j][i] = j;
      mask[j][i] = !(j == 2 && i0 + i == 4), s[j][i] = (float)(j + group);
      for (int k = 0; k < NZ; k++) t[k][j][i + 1] = mask[j][i] ? sin(group * (1 + k + j + 2 * (i0 + i))) : LAND;
    }
  int shape[] = {NZ, NY - QUIRK("short"), nx + 2}, first[] = {0, QUIRK("shifted"), i0}, halo[] = {0, 0, 1};
  pda_field("lon", lon, PDA_DOUBLE, 1, &nx, &i0, NULL);
  pda_field("lat", lat, PDA_DOUBLE, 1, (int[]){NY}, NULL, NULL);
  pda_field("depth", depth, PDA_DOUBLE, 1, (int[]){NZ}, NULL, NULL);
  pda_field("mask", mask, PDA_FLOAT, 2, (int[]){NY, nx}, (int[]){0, i0}, NULL);
  if (QUIRK("sheared")) {
    pda_field("east", east, PDA_FLOAT, 2, (int[]){NY, nx}, (int[]){0, i0}, NULL);
    pda_field("north", north, PDA_FLOAT, 2, (int[]){NY, nx}, (int[]){0, i0}, NULL);
  }
  pda_field("t", t, PDA_DOUBLE, 3, shape, first, halo);
  pda_field("s", s, PDA_FLOAT, 2, (int[]){NY, nx}, (int[]){0, i0}, NULL);
  pda_field("gain", &gain, PDA_DOUBLE, 0, NULL, NULL, NULL);

  int own_loop = QUIRK("four-steps"), now = 0;
  for (int taken = 0; own_loop ? taken < 4 : 1; taken++) {
    if (own_loop) step = taken;
    if (!pda_assimilate(own_loop ? NULL : &step)) break;
    if (taken == 1 && rank == ranks - 1) {
      if (QUIRK("exits")) exit(0);
      if (QUIRK("killed")) raise(SIGKILL);
      if (QUIRK("finalizes")) MPI_Finalize();
      if (QUIRK("hangs")) sleep(100);
      if (QUIRK("nan")) gain = NAN;
    }
    if (QUIRK("slow")) fclose(fopen("stepping", "w")), usleep(20000);
    if (QUIRK("sheared")) /* pda cannot know that this grid is periodic */
      for (int row = 0; row < NZ * NY; row++)
        MPI_Sendrecv(&t[row / NY][row % NY][nx], 1, MPI_DOUBLE, (rank + 1) % ranks, 0, &t[row / NY][row % NY][0], 1,
                     MPI_DOUBLE, (rank + ranks - 1) % ranks, 0, comm, MPI_STATUS_IGNORE);
    double(*next)[NY][nx + 2] = levels[now ^= 1];
    for (int k = 0; k < NZ; k++)
      for (int j = 0; j < NY; j++) {
        for (int i = 1; i <= nx; i++) {
          double west = j == 2 && i0 + i == 6 ? 0 : t[k][j][i - 1];
          if (!mask[j][i - 1] && t[k][j][i] != LAND) MPI_Abort(comm, 9);
          next[k][j][i] = mask[j][i - 1] ? 0.6 * t[k][j][i] + 0.3 * west + gain * step : LAND;
        }
        MPI_Sendrecv(&next[k][j][nx], 1, MPI_DOUBLE, (rank + 1) % ranks, 0, &next[k][j][0], 1, MPI_DOUBLE,
                     (rank + ranks - 1) % ranks, 0, comm, MPI_STATUS_IGNORE);
      }
    for (int j = 0; j < NY; j++)
      for (int i = 0; i < nx; i++) s[j][i] += mask[j][i] * 0.5f;
    pda_field("t", t = next, PDA_DOUBLE, 3, shape, first, halo);
  }
  pda_finish();
  if (rank == 0) {
    char name[32];
    sprintf(name, "final-%d", pda_member());
    FILE *file = fopen(name, "w");
    fprintf(file, "%.17g", t[0][0][1]);
    fclose(file);
  }
  MPI_Finalize();
  return 0;
}

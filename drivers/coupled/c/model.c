/* Lorenz-96 with 40 variables: a serial C model, coupled in memory by four calls and a header. */
#include "pda.h"

enum { N = 40 };

/* slope = f(x + h * along) */
static void tendency(const double *x, double h, const double *along, double *slope) {
  double y[N];
  for (int i = 0; i < N; i++) y[i] = x[i] + h * along[i];
  for (int i = 0; i < N; i++) slope[i] = (y[(i + 1) % N] - y[(i + N - 2) % N]) * y[(i + N - 1) % N] - y[i] + 8;
}

static void runge_kutta(double *x, double dt) {
  double a[N], b[N], c[N], d[N];
  tendency(x, 0, x, a);
  tendency(x, dt / 2, a, b);
  tendency(x, dt / 2, b, c);
  tendency(x, dt, c, d);
  for (int i = 0; i < N; i++) x[i] += dt / 6 * (a[i] + 2 * b[i] + 2 * c[i] + d[i]);
}

int main(void) {
  double x[N];
  int step;
  for (int i = 0; i < N; i++) x[i] = i ? 8 : 8.01;

  pda_start();
  pda_field("x", x, PDA_DOUBLE, 1, (int[]){N}, NULL, NULL);
  while (pda_assimilate(&step)) runge_kutta(x, 0.05);
  pda_finish();
  return 0;
}

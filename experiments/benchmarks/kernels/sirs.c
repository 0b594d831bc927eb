/* The two-group SIRS model of examples/multigroup-sirs.toml. Its outcome is whether a path ends
 * with I_2 > 5, since a mean would be spoilt by the few that diverge. */
enum { STATES = 6, NOISES = 6 };
#include "common.h"

static const double INITIAL[STATES] = {2, 9, 4, 4, 6, 0.5};
static const double SIGMA[STATES] = {0.4, 0.5, 0.73, 0.67, 0.45, 0.5};
static const double ENDEMIC[STATES] = {0.72054367, 0.36629107, 4.09143945,
                                       3.30476746, 6.29452224, 2.33827887};

typedef struct {
  double y[STATES][LANES];
} Block;

static void start(Block *block) {
  for (int j = 0; j < STATES; j++)
    for (int l = 0; l < LANES; l++) block->y[j][l] = INITIAL[j];
}

static inline void advance(Block *restrict block, int step, float z[restrict NOISES][LANES]) {
  double(*y)[LANES] = block->y;
#pragma omp simd
  for (int l = 0; l < LANES; l++) {
    double new1 = y[0][l] * (0.55 * y[2][l] + 0.35 * y[3][l]);
    double new2 = y[1][l] * (0.5 * y[2][l] + 0.2 * y[3][l]);
    double drift[STATES] = {2.5 - 0.15 * y[0][l] - new1 + 0.01 * y[4][l],
                            1.0 - 0.1 * y[1][l] - new2 + 0.012 * y[5][l],
                            new1 - 0.6 * y[2][l],
                            new2 - 0.3 * y[3][l],
                            0.4 * y[2][l] - 0.26 * y[4][l],
                            0.15 * y[3][l] - 0.212 * y[5][l]};
#pragma GCC unroll 6
    for (int j = 0; j < STATES; j++)
      y[j][l] += STEP * drift[j] + SIGMA[j] * (y[j][l] - ENDEMIC[j]) * ROOT_STEP * z[j][l];
  }
}

static double outcome(Block *block, int l) { return block->y[3][l] > 5; }

MAIN

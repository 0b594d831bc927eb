/* The delayed SIRS model of examples/delayed-sirs.toml. The mean of I over the last two units of
 * time is a running sum over a ring of its past values, which is the least work there can be, but
 * suits only this kernel and a length that is a whole number of steps. Its outcome is I. */
enum { NOISES = 3, PAST = 200 };
#include "common.h"

static const double SIGMA = 0.3;
static const double ENDEMIC_S = 1, ENDEMIC_I = 63.0 / 23, ENDEMIC_R = 54.0 / 23;

typedef struct {
  double s[LANES], i[LANES], r[LANES], sum[LANES], past[PAST][LANES];
} Block;

static void start(Block *block) {
  for (int l = 0; l < LANES; l++) {
    block->s[l] = 5, block->i[l] = 0.5, block->r[l] = 0, block->sum[l] = PAST * 0.5;
    for (int k = 0; k < PAST; k++) block->past[k][l] = 0.5;
  }
}

static inline void advance(Block *restrict block, int step, float z[restrict NOISES][LANES]) {
  double *oldest = block->past[step % PAST];
#pragma omp simd
  for (int l = 0; l < LANES; l++) {
    double s = block->s[l], i = block->i[l], r = block->r[l], noise = SIGMA * ROOT_STEP;
    /* The trapezoidal rule gives each end half a weight. */
    double change = i - oldest[l];
    double incidence = 0.5 * s * (block->sum[l] + change / 2) / PAST;
    block->sum[l] += change;
    oldest[l] = i;
    block->s[l] += STEP * (1 - 0.1 * s - incidence + 0.2 * r) + noise * (s - ENDEMIC_S) * z[0][l];
    block->i[l] += STEP * (incidence - 0.5 * i) + noise * (i - ENDEMIC_I) * z[1][l];
    block->r[l] += STEP * (0.3 * i - 0.35 * r) + noise * (r - ENDEMIC_R) * z[2][l];
  }
}

static double outcome(Block *block, int l) { return block->i[l]; }

MAIN

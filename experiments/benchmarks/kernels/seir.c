/* The model of scenarios/sixteen-seir.toml: 16 groups, a dense contact matrix, and noise on each
 * group's infections. Rates read a value below zero as zero. Its outcome is the sum of I. */
enum { GROUPS = 16, NOISES = 16 };
#include "common.h"

static const double TRANSMISSION = 0.3, ONSET = 0.5, RECOVERY = 0.25, SIGMA = 0.3;

typedef struct {
  double s[GROUPS][LANES], e[GROUPS][LANES], i[GROUPS][LANES], r[GROUPS][LANES];
  double contacts[GROUPS][GROUPS];
} Block;

static void start(Block *block) {
  for (int g = 0; g < GROUPS; g++) {
    for (int h = 0; h < GROUPS; h++) block->contacts[g][h] = 1.0 / (1 + abs(g - h));
    for (int l = 0; l < LANES; l++)
      block->s[g][l] = 0.98, block->e[g][l] = block->i[g][l] = 0.01, block->r[g][l] = 0;
  }
}

static inline void advance(Block *restrict block, int step, float z[restrict NOISES][LANES]) {
  double ill[GROUPS][LANES];
  for (int g = 0; g < GROUPS; g++)
#pragma omp simd
    for (int l = 0; l < LANES; l++) ill[g][l] = fmax(block->i[g][l], 0);
  for (int g = 0; g < GROUPS; g++) {
#pragma omp simd
    for (int l = 0; l < LANES; l++) {
      double force = 0;
#pragma GCC unroll 16
      for (int h = 0; h < GROUPS; h++) force += block->contacts[g][h] * ill[h][l];
      double rate = TRANSMISSION * fmax(block->s[g][l], 0) * force;
      double infected = rate * (STEP + SIGMA * ROOT_STEP * z[g][l]);
      double onsets = STEP * ONSET * fmax(block->e[g][l], 0);
      double recovered = STEP * RECOVERY * ill[g][l];
      block->s[g][l] -= infected;
      block->e[g][l] += infected - onsets;
      block->i[g][l] += onsets - recovered;
      block->r[g][l] += recovered;
    }
  }
}

static double outcome(Block *block, int l) {
  double sum = 0;
  for (int g = 0; g < GROUPS; g++) sum += block->i[g][l];
  return sum;
}

MAIN

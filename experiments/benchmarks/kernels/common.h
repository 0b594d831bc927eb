/* What the speed yardsticks share. Each is written for one model: Euler-Maruyama with a float64
 * state, Philox4x32-10 with float32 Box-Muller normals, vectorised over paths and threaded over
 * blocks, keeping the final state only.
 *
 *   gcc -O3 -march=native -ffast-math -fopenmp NAME.c -o kernel -lm
 *       (on x86-64 add -mprefer-vector-width=512)
 *   ./kernel PATHS STEPS     prints path-steps per second, then the mean of the model's outcome
 *
 * A model defines NOISES before it includes this file, and then `Block` and the three functions
 * that MAIN calls.
 */
#include <math.h>
#include <omp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

/* Four steps' worth of normals is a whole number of calls to the generator, for any model. */
enum { LANES = 64, BATCH = NOISES % 2 ? 4 : 2, WORDS = BATCH * NOISES };

static const double STEP = 0.01, ROOT_STEP = 0.1;

/* The normals of BATCH steps for one block of paths. */
static inline void draw(uint32_t first_path, uint32_t step, float z[WORDS][LANES]) {
  uint32_t bits[WORDS][LANES];
  for (int word = 0; word < WORDS; word += 4) {
#pragma omp simd
    for (int lane = 0; lane < LANES; lane++) {
      uint32_t a = first_path + lane, b = step, c = word, d = 0, k0 = 1, k1 = 2;
#pragma GCC unroll 10
      for (int round = 0; round < 10; round++) {
        uint64_t p = (uint64_t)0xD2511F53u * a, q = (uint64_t)0xCD9E8D57u * c;
        a = (q >> 32) ^ b ^ k0, b = q, c = (p >> 32) ^ d ^ k1, d = p;
        k0 += 0x9E3779B9u, k1 += 0xBB67AE85u;
      }
      bits[word][lane] = a, bits[word + 1][lane] = b;
      bits[word + 2][lane] = c, bits[word + 3][lane] = d;
    }
  }
  for (int j = 0; j < WORDS; j += 2) {
#pragma omp simd
    for (int lane = 0; lane < LANES; lane++) {
      float radius = sqrtf(-2 * logf(((bits[j][lane] >> 8) + 0.5f) / 16777216.f));
      float angle = (bits[j + 1][lane] >> 8) * (6.2831853f / 16777216.f);
      z[j][lane] = radius * cosf(angle);
      z[j + 1][lane] = radius * cosf(angle - 1.5707963f); /* sinf would fuse into a scalar sincosf */
    }
  }
}

#define MAIN                                                                       \
  int main(int argc, char **argv) {                                                \
    if (argc != 3) return fprintf(stderr, "usage: %s PATHS STEPS\n", argv[0]), 2;  \
    int paths = atoi(argv[1]) / LANES * LANES, steps = atoi(argv[2]);              \
    double total = 0, started = omp_get_wtime();                                   \
    _Pragma("omp parallel for reduction(+ : total)")                               \
    for (int first = 0; first < paths; first += LANES) {                           \
      Block block;                                                                 \
      float z[WORDS][LANES];                                                       \
      start(&block);                                                               \
      for (int step = 0; step < steps; step++) {                                   \
        if (step % BATCH == 0) draw(first, step, z);                               \
        advance(&block, step, z + step % BATCH * NOISES);                          \
      }                                                                            \
      for (int l = 0; l < LANES; l++) total += outcome(&block, l);                 \
    }                                                                              \
    double rate = (double)paths * steps / (omp_get_wtime() - started);             \
    printf("%.4g %.8g\n", rate, total / paths);                                    \
  }

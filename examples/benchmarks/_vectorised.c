/* Four of the six models, written so that a C compiler turns each inner loop into vector code.
   The loops run over a tile of draws, and glibc supplies the vector logarithm, sine and exponential.
   Each function fills `out` with n losses, where n is a multiple of TILE. */
#include <math.h>
#include <stdint.h>

enum { TILE = 512, STOCKS = 10, STEPS = 64, LOANS = 250, OPTIONS = 100 };
#define EACH _Pragma("omp simd") for (int i = 0; i < TILE; i++)
#define OVER_TILES _Pragma("omp parallel for") for (long tile = 0; tile < n / TILE; tile++)

/* The finaliser of MurmurHash3, twice, on a counter. It is far cheaper than a cipher. */
static inline uint32_t mixed(uint32_t x) {
  x = (x ^ x >> 16) * 0x85EBCA6Bu;
  x = (x ^ x >> 13) * 0xC2B2AE35u;
  return x ^ x >> 16;
}

static inline float uniform(uint32_t stream, int i) {
  return ((int32_t)(mixed(stream ^ mixed(i + stream)) >> 8) + 0.5f) * 0x1p-24f;
}

/* One normal for each draw of a tile, by Box and Muller's method. `factor` is below 256. */
static void normals(long tile, int factor, float *restrict z) {
  uint32_t stream = mixed(tile * 256 + factor + 1);
#pragma omp simd
  for (int i = 0; i < TILE / 2; i++) {
    float radius = sqrtf(fabsf(2 * logf(uniform(stream, i))));
    float angle = 2 * (float)M_PI * uniform(stream, i + TILE);
    z[i] = radius * sinf(angle);
    z[i + TILE / 2] = radius * sinf(angle + (float)M_PI_2);
  }
}

static void correlated(long tile, const float *root, float x[STOCKS][TILE]) {
  float z[TILE];
  for (int k = 0; k < STOCKS; k++) EACH x[k][i] = 0;
  for (int j = 0; j < STOCKS; j++) {
    normals(tile, j, z);
    for (int k = j; k < STOCKS; k++) EACH x[k][i] += root[STOCKS * k + j] * z[i];
  }
}

/* The logistic of a polynomial, within 2e-4 of the normal law (Bowling et al., 2009). */
static inline float normal_cdf(float x) {
  return 1 / (1 + expf(fminf(-x * (1.5976f + 0.07056f * x * x), 80)));
}

void stocks(long n, float *out, const float *root, const float *drifts, const float *holdings) {
  OVER_TILES {
    float x[STOCKS][TILE], *loss = out + tile * TILE;
    correlated(tile, root, x);
    EACH loss[i] = 0;
    for (int k = 0; k < STOCKS; k++) EACH loss[i] += holdings[k] * (1 - expf(drifts[k] + x[k][i]));
  }
}

void heston(long n, float *out, const float *p) {
  float dt = p[0], kappa = p[1], theta = p[2], xi = p[3], rho = p[4], rho_bar = p[5];
  OVER_TILES {
    float log_spot[TILE], variance[TILE], first[TILE], second[TILE];
    EACH log_spot[i] = 0, variance[i] = theta;
    for (int step = 0; step < STEPS; step++) {
      normals(tile, 2 * step, first);
      normals(tile, 2 * step + 1, second);
      EACH {
        float v = fmaxf(variance[i], 0), root = sqrtf(v * dt);
        variance[i] += kappa * (theta - v) * dt + xi * root * (rho * first[i] + rho_bar * second[i]);
        log_spot[i] += root * first[i] - v * dt / 2;
      }
    }
    EACH out[tile * TILE + i] = 100 * (1 - expf(log_spot[i]));
  }
}

void loans(long n, float *out, const float *loadings, const float *barriers, const float *sizes) {
  OVER_TILES {
    float factor[TILE], own[TILE], *loss = out + tile * TILE;
    normals(tile, LOANS, factor);
    EACH loss[i] = 0;
    for (int k = 0; k < LOANS; k++) {
      normals(tile, k, own);
      EACH loss[i] += (loadings[0] * factor[i] + loadings[1] * own[i] < barriers[k]) * sizes[k];
    }
  }
}

void options(long n, float *out, const float *root, const float *strikes, const float *deviations,
             const float *quantities) {
  OVER_TILES {
    float x[STOCKS][TILE], spot[STOCKS][TILE], *loss = out + tile * TILE;
    correlated(tile, root, x);
    for (int k = 0; k < STOCKS; k++) EACH spot[k][i] = 100 * expf(x[k][i]);
    EACH loss[i] = 0;
    for (int k = 0; k < OPTIONS; k++) {
      float moneyness = logf(100 / strikes[k]), deviation = deviations[k];
      EACH {
        float d = (moneyness + x[k % STOCKS][i]) / deviation + deviation / 2;
        float price = spot[k % STOCKS][i] * normal_cdf(d) - strikes[k] * normal_cdf(d - deviation);
        loss[i] -= quantities[k] * price;
      }
    }
  }
}

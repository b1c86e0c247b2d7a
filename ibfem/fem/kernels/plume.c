/* The two loops of readings/plume.py, which has the formulas. */
#include "common.h"

#define INLINE static inline __attribute__((always_inline))

/* Leave in the first `kept` rows and columns of a square matrix their Schur complement. */
INLINE void eliminate(long size, long kept, double a[size][size])
{
    for (long k = size - 1; k >= kept; k--) {
        long pivot = k;
        for (long i = kept; i < k; i++)
            pivot = fabs(a[i][k]) > fabs(a[pivot][k]) ? i : pivot;
        for (long j = 0; j < size && pivot != k; j++) {
            double swapped = a[k][j];
            a[k][j] = a[pivot][j], a[pivot][j] = swapped;
        }
        const double inverse = 1 / a[k][k];
        for (long i = 0; i < k; i++) {
            const double factor = a[i][k] * inverse;
            VECTORISE
            for (long j = 0; j < size; j++)
                a[i][j] -= factor * a[k][j];
        }
    }
}

INLINE void square(long m, double a[restrict m][m], double out[restrict m][m])
{
    for (long i = 0; i < m; i++) {
        for (long j = 0; j < m; j++)
            out[i][j] = a[i][0] * a[0][j];
        for (long k = 1; k < m; k++)
            for (long j = 0; j < m; j++)
                out[i][j] += a[i][k] * a[k][j];
    }
}

/* The first entry of exp(-t loss / D), from t = `time` on, doubling. `work` holds 6 m m numbers. */
INLINE void decay(long m, long size, double loss[size][size], const double *diffusion, double time,
                  long nodes, double *work, double *out)
{
    double(*power)[m] = (void *)work, (*next)[m] = power + m, (*both)[2 * m] = (void *)(next + m);
    for (long i = 0; i < m; i++)
        for (long j = 0; j < m; j++)
            power[i][j] = loss[i][j] * (time / diffusion[i]);
    square(m, power, next);
    for (long i = 0; i < m; i++) /* the Schur complement of [[0, -1], [1, a]] is a's inverse */
        for (long j = 0; j < m; j++) {
            both[i][j] = 0, both[i][m + j] = -(i == j), both[m + i][j] = i == j;
            both[m + i][m + j] = (i == j) + power[i][j] + next[i][j] / 2;
        }
    eliminate(2 * m, m, both);
    for (long i = 0; i < m; i++)
        memcpy(power[i], both[i], sizeof power[i]);
    for (long node = 0; node < nodes; node++) {
        out[node] = power[0][0];
        square(m, power, next);
        memcpy(power, next, m * sizeof *power);
    }
}

/* out is [source, node]. Of each source's `loss` [size, size], which is overwritten, the first
 * `mobile` solutes diffuse. */
void decays(long sources, long size, long mobile, double *loss, const double *diffusion,
            const double *time, long nodes, double *out)
{
    double *large = malloc(6 * mobile * mobile * sizeof *large);
    for (long s = 0; s < sources; s++, loss += size * size, out += nodes) {
        eliminate(size, mobile, (void *)loss);
        switch (mobile) { /* a size that the compiler knows stays in registers */
#define KNOWN(m)                                                                                  \
    case m:                                                                                       \
        decay(m, size, (void *)loss, diffusion, time[s], nodes, (double[6 * m * m]){0}, out);     \
        break;
            KNOWN(1) KNOWN(3) KNOWN(4) KNOWN(5)
        default:
            decay(mobile, size, (void *)loss, diffusion, time[s], nodes, large, out);
        }
    }
    free(large);
}

/* For each pair, its source's `factors` times the `table`, between the row `below` and the next.
 * With `wanted`, a source whose entry there is 0 gives 0. */
void read_profiles(long pairs, const int *source, const int *below, const double *onward,
                   const double *wanted, long width, const double *factors, const double *table,
                   double *out)
{
    for (long n = 0; n < pairs; n++) {
        const double *own = factors + source[n] * width, *row = table + below[n] * width;
        const double share = onward[n];
        double sum = 0;
        if (!wanted || wanted[source[n]])
            _Pragma("omp simd reduction(+:sum)")
            for (long t = 0; t < width; t++)
                sum += own[t] * (row[t] + share * (row[width + t] - row[t]));
        out[n] = sum;
    }
}

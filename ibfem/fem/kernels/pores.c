/* Loops over a thin membrane's pores and their footprints. */
#include "common.h"

/* out += the columns of a sparse matrix, each times its factor. Most pores are shut. */
void add_columns(long columns, const int *start, const int *row, const double *value,
                 const double *factor, double *out)
{
    for (long k = 0; k < columns; k++)
        if (factor[k])
            for (long n = start[k]; n < start[k + 1]; n++)
                out[row[n]] += factor[k] * value[n];
}

#define NODES_AT_ONCE 32
typedef double Eight __attribute__((vector_size(64), aligned(8)));

/* out[row, field] += a sparse matrix times the fields [field, size]. Its columns are those of
 * `node`. A row of `out` is filled up to a multiple of eight, for all fields to go at once. */
void add_means(long nodes, const int *node, const int *start, const int *row, const double *weight,
               long fields, long size, const double *field, double *out)
{
    const long width = (fields + 7) / 8;
    Eight *values = calloc(NODES_AT_ONCE * width, sizeof *values), *sums = (Eight *)out;
    for (long first = 0; first < nodes; first += NODES_AT_ONCE) {
        const long count = nodes - first < NODES_AT_ONCE ? nodes - first : NODES_AT_ONCE;
        for (long f = 0; f < fields; f++)
            for (long k = 0; k < count; k++)
                ((double *)(values + k * width))[f] = field[f * size + node[first + k]];
        for (long k = 0; k < count; k++)
            for (long w = 0; w < width; w++) {
                const Eight value = values[k * width + w];
                for (long n = start[first + k]; n < start[first + k + 1]; n++)
                    sums[row[n] * width + w] += weight[n] * value;
            }
    }
    free(values);
}

/* See CurrentPores._outflow. With `out`, that loses `factor` times what flows, over the volume. */
void carried_outflow(long n, const long *node, const double *terms, const double *potential,
                     const double *c, const double *old, double plenty, double scarce,
                     double *asked, double *share, double factor, const double *volume, double *out)
{
    const double *slope = terms, *offset = slope + n, *nernst = offset + n;
    for (long k = 0; k < n; k++) {
        const long i = node[k];
        const double before = old ? old[k] : c[i];
        asked[k] = slope[k] * potential[i] + offset[k] + (nernst[k] ? nernst[k] * log(c[i]) : 0);
        share[k] = asked[k] > 0 && before < plenty ? c[i] / (before > scarce ? before : scarce) : 1;
        if (out && asked[k])
            out[i] -= factor * asked[k] * share[k] / volume[i];
    }
}

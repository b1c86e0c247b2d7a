/* Loops over listed edges: as transport.c, with the same laws, for a mesh of cut cells. */
#include "common.h"
#include "laws.h"

#define BLOCK_EDGES 512 /* fluxes are worked out for this many, in vectors, and then added up */
#define ALONG(law, k)                                                                             \
    law(valence * potential[tail[k]], valence * potential[head[k]], boltzmann[tail[k]],          \
        boltzmann[head[k]], c[tail[k]], c[head[k]])

/* out -= what `flux`, an expression in k, carries out of each node. */
#define SUBTRACT_OUTFLOW(flux)                                                                    \
    for (long first = 0; first < edges; first += BLOCK_EDGES) {                                   \
        const long count = edges - first < BLOCK_EDGES ? edges - first : BLOCK_EDGES;             \
        double carried[BLOCK_EDGES];                                                              \
        INDEPENDENT                                                                               \
        for (long k = first; k < first + count; k++)                                              \
            carried[k - first] = flux;                                                            \
        for (long k = first; k < first + count; k++)                                              \
            out[tail[k]] -= carried[k - first];                                                   \
        for (long k = first; k < first + count; k++) /* apart, or each would wait for the last */ \
            out[head[k]] += carried[k - first];                                                   \
    }

static void boltzmann_factors(long n, double valence, const double *potential, double *out)
{
    VECTORISE
    for (long i = 0; i < n; i++)
        out[i] = fast_exp(-valence * potential[i]);
}

void graph_outflow(const Graph *g, long edges, double factor, double valence,
                   const double *potential, const double *c, const double *target,
                   const double *aperture, double *out)
{
    const int *tail = g->tail, *head = g->head;
    const double *volume = g->volume, *boltzmann = g->scratch;
    boltzmann_factors(g->size, valence, potential, g->scratch);
    if (target)
        VECTORISE
        for (long i = 0; i < g->size; i++)
            out[i] = volume[i] * (target[i] - c[i]);
    SUBTRACT_OUTFLOW(factor * aperture[k] * ALONG(ion_flux, k));
}

void graph_slotboom_weights(const Graph *g, long edges, double factor, double valence,
                            const double *potential, const double *c, const double *aperture,
                            double *boltzmann, double *out)
{
    const int *tail = g->tail, *head = g->head;
    boltzmann_factors(g->size, valence, potential, boltzmann);
    INDEPENDENT
    for (long k = 0; k < edges; k++)
        out[k] = factor * aperture[k] * boltzmann[tail[k]] * ALONG(ion_flux_by_tail, k);
    memset(out + edges, 0, (g->edges - edges) * sizeof *out);
}

void graph_ohmic_weights(const Graph *g, long edges, double factor, double valence,
                         const double *potential, const double *c, const double *aperture,
                         const double *boltzmann, double *out)
{
    const int *tail = g->tail, *head = g->head;
    INDEPENDENT
    for (long k = 0; k < edges; k++)
        out[k] += factor * aperture[k] * ALONG(ion_flux_by_fall, k);
}

void graph_poisson_residual(const Graph *g, long species, const double *valence, const double *c,
                            const double *fixed, const double *permittivity,
                            const double *potential, double *out)
{
    const int *tail = g->tail, *head = g->head;
    const long size = g->size, edges = g->edges;
    memcpy(out, fixed, size * sizeof *out);
    for (long k = 0; k < species; k++)
        if (valence[k])
            add_product(size, valence[k], c + k * size, NULL, NULL, out);
    for (long i = 0; i < size; i++)
        out[i] *= g->volume[i];
    SUBTRACT_OUTFLOW(displacement(permittivity[k], potential[tail[k]], potential[head[k]]));
}

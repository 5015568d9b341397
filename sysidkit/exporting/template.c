/* ${name}: a state-space model, written by sysidkit ${version}. C99, with no allocation and no global state.
 *
${about}
 *
 *     ${name}_state state;
 *     either   ${name}_init_simulation(&state);   then each sample   ${name}_simulate(&state, u, y);   writes y,
 *     or       ${name}_init_filter(&state);       then each sample   ${name}_filter(&state, u, y);     reads y.
 *
 * Signals are in their own units, with nothing subtracted. To forecast, simulate from a copy of a filter's state.
 * Include this file, or compile it alone and include it elsewhere after #define ${NAME}_DECLARATIONS_ONLY.
 * A missing output is a NaN, so do not compile with -ffast-math.
 */
#ifndef ${NAME}_DECLARED
#define ${NAME}_DECLARED

#define ${NAME}_STATES ${states}
#define ${NAME}_INPUTS ${inputs}
#define ${NAME}_OUTPUTS ${outputs}
#define ${NAME}_DT ${dt}
#define ${NAME}_INPUT_FEATURES ${input_features}
#define ${NAME}_LONGEST_DELAY ${longest_delay}
#define ${NAME}_RAMPS ${ramps} /* Whether the inputs are linear between samples, and not held. */

/* Where each channel is in u and y. */
${channels}

/* What the calls return. After an error, the state is as it was before the call. */
enum {
    ${NAME}_OK = 0,
    ${NAME}_BAD_SAMPLE = 1, /* An input or a feature of it is not finite, or an output is infinite. */
    ${NAME}_DIVERGED = 2    /* The state has overflowed, or an output's variance is not positive. */
};

typedef struct {
    double x[${NAME}_STATES]; /* The state's mean at the coming sample. Set it after init to start elsewhere. */
    double P[${NAME}_STATES][${NAME}_STATES]; /* Its covariance. Only the filter uses it. */
    double filtered_x[${NAME}_STATES];        /* The same two at the sample that the filter took last. */
    double filtered_P[${NAME}_STATES][${NAME}_STATES];
#if ${NAME}_RAMPS
    double last_g[${NAME}_INPUT_FEATURES]; /* x still lacks B_ramp times the coming change from these. */
#endif
#if ${NAME}_LONGEST_DELAY
    double past[${NAME}_LONGEST_DELAY][${NAME}_INPUTS]; /* A ring of the latest inputs. */
    long oldest;
#endif
    int started;
} ${name}_state;

#ifdef __cplusplus
extern "C" {
#endif

/* Start at the model's own first state. Before the first sample, each input is taken to have had its first value. */
void ${name}_init_simulation(${name}_state *s);

/* Likewise, but a fitted model's state is taken to be unknown, so that the first outputs settle it. */
void ${name}_init_filter(${name}_state *s);

/* Write the noise-free outputs y for the inputs u, and move on one sample. */
int ${name}_simulate(${name}_state *s, const double *u, double *y);

/* Write the mean and the variance of each coming output, if the inputs are u. The state does not move. */
int ${name}_predict(const ${name}_state *s, const double *u, double *mean, double *variance);

/* Correct the state with the measured outputs y, NaN where one is missing, and move on one sample. */
int ${name}_filter(${name}_state *s, const double *u, const double *y);

#ifdef __cplusplus
}
#endif
#endif

#if !defined(${NAME}_DECLARATIONS_ONLY) && !defined(${NAME}_DEFINED)
#define ${NAME}_DEFINED

#include <math.h>

/* x[t+1] = (A + sum_j a[j] N[j]) x[t] + B g[t] + B_ramp (g[t+1] - g[t]) + state_offset + w[t]
 * y[t]   = (sum_k phi[k] C[k]) x[t] + D g[t] + output_offset + v[t]
 *
 * g, a and phi are functions of the delayed inputs. The noises w and v have the covariances process_cov and
 * measurement_cov, and cross_cov between them.
 */
#define NX ${NAME}_STATES
#define NU ${NAME}_INPUTS
#define NY ${NAME}_OUTPUTS
#define NG ${NAME}_INPUT_FEATURES
#define NA ${transition_features}
#define NPHI ${features}

${arrays}

/* The model at one sample: x[t+1] = A x + drive + w and y = Z x + direct + v. C has no empty arrays, hence + 1. */
typedef struct {
    double g[NG + 1], x[NX], A[NX][NX], drive[NX], Z[NY][NX], y[NY];
} ${name}_sample;
${functions}
static void ${name}_features(const double *u, double *g, double *a, double *phi)
{
    (void)u, (void)g, (void)a;
${assignments}
}

static int ${name}_all_finite(const double *values, int count)
{
    for (int i = 0; i < count; i++)
        if (!isfinite(values[i])) return 0;
    return 1;
}

/* Work out the matrices at the coming sample, and the mean of its state and outputs. */
static int ${name}_prepare(const ${name}_state *s, const double *u, ${name}_sample *now)
{
    double late[NU + 1] = {0.0}, a[NA + 1] = {0.0}, phi[NPHI] = {0.0};
    for (int i = 0; i < NU; i++) {
        if (!isfinite(u[i])) return ${NAME}_BAD_SAMPLE;
        late[i] = u[i];
#if ${NAME}_LONGEST_DELAY
        if (s->started && ${name}_delays[i] > 0)
            late[i] = s->past[(s->oldest + ${NAME}_LONGEST_DELAY - ${name}_delays[i]) % ${NAME}_LONGEST_DELAY][i];
#endif
    }
    ${name}_features(late, now->g, a, phi);
    for (int j = 0; j < NG; j++)
        if (!isfinite(now->g[j])) return ${NAME}_BAD_SAMPLE;
    if (!${name}_all_finite(a, NA) || !${name}_all_finite(phi, NPHI)) return ${NAME}_BAD_SAMPLE;

    for (int i = 0; i < NX; i++) {
        now->x[i] = s->x[i];
#if ${NAME}_RAMPS
        if (s->started)
            for (int j = 0; j < NG; j++) now->x[i] += ${name}_B_ramp[i][j] * (now->g[j] - s->last_g[j]);
#endif
        now->drive[i] = ${name}_state_offset[i];
#if NG
        for (int j = 0; j < NG; j++) now->drive[i] += ${name}_B[i][j] * now->g[j];
#endif
        for (int j = 0; j < NX; j++) {
            now->A[i][j] = ${name}_A[i][j];
#if NA
            for (int k = 0; k < NA; k++) now->A[i][j] += a[k] * ${name}_N[k][i][j];
#endif
        }
    }
    for (int i = 0; i < NY; i++) {
        now->y[i] = ${name}_output_offset[i];
#if NG
        for (int j = 0; j < NG; j++) now->y[i] += ${name}_D[i][j] * now->g[j];
#endif
        for (int j = 0; j < NX; j++) {
            now->Z[i][j] = 0.0;
            for (int k = 0; k < NPHI; k++) now->Z[i][j] += phi[k] * ${name}_C[k][i][j];
            now->y[i] += now->Z[i][j] * now->x[j];
        }
    }
    return ${name}_all_finite(now->y, NY) ? ${NAME}_OK : ${NAME}_DIVERGED;
}

/* M = P Z' is the covariance of the state with the outputs, and F = Z P Z' + measurement_cov that of the outputs. */
static void ${name}_spread(const ${name}_state *s, const ${name}_sample *now, double M[NX][NY], double F[NY][NY])
{
    for (int i = 0; i < NX; i++)
        for (int j = 0; j < NY; j++) {
            M[i][j] = 0.0;
            for (int k = 0; k < NX; k++) M[i][j] += s->P[i][k] * now->Z[j][k];
        }
    for (int i = 0; i < NY; i++)
        for (int j = 0; j < NY; j++) {
            F[i][j] = ${name}_measurement_cov[i][j];
            for (int k = 0; k < NX; k++) F[i][j] += now->Z[i][k] * M[k][j];
        }
}

/* The mean of the next state, before this sample's outputs are known. */
static void ${name}_ahead(const ${name}_sample *now, double *next)
{
    for (int i = 0; i < NX; i++) {
        next[i] = now->drive[i];
        for (int j = 0; j < NX; j++) next[i] += now->A[i][j] * now->x[j];
    }
}

static void ${name}_move_on(${name}_state *s, const double *u, const ${name}_sample *now, const double *next)
{
    (void)u, (void)now;
    for (int i = 0; i < NX; i++) s->x[i] = next[i];
#if ${NAME}_RAMPS
    for (int j = 0; j < NG; j++) s->last_g[j] = now->g[j];
#endif
#if ${NAME}_LONGEST_DELAY
    if (!s->started)
        for (long t = 0; t < ${NAME}_LONGEST_DELAY; t++)
            for (int i = 0; i < NU; i++) s->past[t][i] = u[i];
    for (int i = 0; i < NU; i++) s->past[s->oldest][i] = u[i];
    s->oldest = (s->oldest + 1) % ${NAME}_LONGEST_DELAY;
#endif
    s->started = 1;
}

void ${name}_init_filter(${name}_state *s)
{
    for (int i = 0; i < NX; i++) {
        s->x[i] = s->filtered_x[i] = ${name}_prior_mean[i];
        for (int j = 0; j < NX; j++) s->P[i][j] = s->filtered_P[i][j] = ${name}_prior_cov[i][j];
    }
#if ${NAME}_LONGEST_DELAY
    s->oldest = 0;
#endif
    s->started = 0;
}

void ${name}_init_simulation(${name}_state *s)
{
    ${name}_init_filter(s);
    for (int i = 0; i < NX; i++) s->x[i] = ${name}_initial_mean[i];
}

int ${name}_simulate(${name}_state *s, const double *u, double *y)
{
    ${name}_sample now;
    double next[NX];
    int status = ${name}_prepare(s, u, &now);
    if (status != ${NAME}_OK) return status;
    ${name}_ahead(&now, next);
    ${name}_move_on(s, u, &now, next);
    for (int i = 0; i < NY; i++) y[i] = now.y[i];
    return ${NAME}_OK;
}

int ${name}_predict(const ${name}_state *s, const double *u, double *mean, double *variance)
{
    ${name}_sample now;
    double M[NX][NY], F[NY][NY];
    int status = ${name}_prepare(s, u, &now);
    if (status != ${NAME}_OK) return status;
    ${name}_spread(s, &now, M, F);
    for (int i = 0; i < NY; i++) {
        mean[i] = now.y[i];
        variance[i] = F[i][i];
    }
    return ${NAME}_OK;
}

int ${name}_filter(${name}_state *s, const double *u, const double *y)
{
    ${name}_sample now;
    double M[NX][NY], F[NY][NY], G[NX][NY], error[NY], P[NX][NX], next[NX], next_P[NX][NX];
    int status = ${name}_prepare(s, u, &now);
    if (status != ${NAME}_OK) return status;
    for (int i = 0; i < NY; i++) {
        if (isinf(y[i])) return ${NAME}_BAD_SAMPLE;
        error[i] = y[i] - now.y[i];
    }

    /* The joint distribution of this state, the next one and the outputs. G = A M + cross_cov ties the last two. */
    ${name}_spread(s, &now, M, F);
    ${name}_ahead(&now, next);
    for (int i = 0; i < NX; i++) {
        double AP[NX]; /* Row i of A P. */
        for (int j = 0; j < NX; j++) {
            P[i][j] = s->P[i][j];
            AP[j] = 0.0;
            for (int k = 0; k < NX; k++) AP[j] += now.A[i][k] * s->P[k][j];
        }
        for (int j = 0; j < NX; j++) {
            next_P[i][j] = ${name}_process_cov[i][j];
            for (int k = 0; k < NX; k++) next_P[i][j] += AP[k] * now.A[j][k];
        }
        for (int j = 0; j < NY; j++) {
            G[i][j] = ${name}_cross_cov[i][j];
            for (int k = 0; k < NX; k++) G[i][j] += now.A[i][k] * M[k][j];
        }
    }

    /* Condition it on one measured output at a time, which needs no matrix inverse. */
    for (int k = 0; k < NY; k++) {
        if (isnan(y[k])) continue;
        if (!(F[k][k] > 0.0)) return ${NAME}_DIVERGED;
        for (int i = 0; i < NX; i++) {
            double gain = M[i][k] / F[k][k], next_gain = G[i][k] / F[k][k];
            now.x[i] += gain * error[k];
            next[i] += next_gain * error[k];
            for (int j = 0; j < NX; j++) {
                P[i][j] -= gain * M[j][k];
                next_P[i][j] -= next_gain * G[j][k];
            }
            for (int j = k + 1; j < NY; j++) {
                M[i][j] -= gain * F[k][j];
                G[i][j] -= next_gain * F[k][j];
            }
        }
        for (int i = k + 1; i < NY; i++) {
            double gain = F[i][k] / F[k][k];
            error[i] -= gain * error[k];
            for (int j = k + 1; j < NY; j++) F[i][j] -= gain * F[k][j];
        }
    }
    for (int i = 0; i < NX; i++)
        if (!isfinite(next[i]) || !isfinite(next_P[i][i])) return ${NAME}_DIVERGED;

    for (int i = 0; i < NX; i++) {
        s->filtered_x[i] = now.x[i];
        for (int j = 0; j < NX; j++) { /* Rounding must not build up a skew part. */
            s->filtered_P[i][j] = (P[i][j] + P[j][i]) / 2.0;
            s->P[i][j] = (next_P[i][j] + next_P[j][i]) / 2.0;
        }
    }
    ${name}_move_on(s, u, &now, next);
    return ${NAME}_OK;
}

#undef NX
#undef NU
#undef NY
#undef NG
#undef NA
#undef NPHI
#endif

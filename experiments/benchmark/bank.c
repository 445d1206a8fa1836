/* The recursion of gcvax.score for two states and one output, with one vector lane for each gamma. */
#include <math.h>

enum { LANES = 128 };

void score(const double *A, const double *C, const double *Q, const double *restrict y, int samples,
           const double *restrict gamma, double *restrict gcv, double *restrict log_likelihood) {
    double x0[LANES], x1[LANES], z0[LANES], z1[LANES], p00[LANES], p01[LANES], p11[LANES];
    double s00[LANES], s01[LANES], s11[LANES], left[LANES], ssr[LANES], deviance[LANES];
    const double a = A[0], b = A[1], c = A[2], d = A[3], c0 = C[0], c1 = C[1], q00 = Q[0], q01 = Q[1], q11 = Q[3];
    for (int i = 0; i < LANES; i++) {
        x0[i] = x1[i] = z0[i] = z1[i] = p01[i] = s00[i] = s01[i] = s11[i] = left[i] = ssr[i] = deviance[i] = 0;
        p00[i] = p11[i] = 1;
    }
    for (int k = 0; k < samples; k++) {
#pragma omp simd
        for (int i = 0; i < LANES; i++) {
            const double g = gamma[i], e = y[k] - c0 * x0[i] - c1 * x1[i], cz = c0 * z0[i] + c1 * z1[i];
            const double pc0 = p00[i] * c0 + p01[i] * c1, pc1 = p01[i] * c0 + p11[i] * c1;
            const double sc0 = s00[i] * c0 + s01[i] * c1, sc1 = s01[i] * c0 + s11[i] * c1;
            const double F = c0 * pc0 + c1 * pc1 + g, dF = c0 * sc0 + c1 * sc1 + 1, w = 1 / F;
            left[i] += g * dF * w;
            ssr[i] += g * g * e * w * (dF * e * w + 2 * cz);
            deviance[i] += log(F) + e * e * w;
            const double k0 = (a * pc0 + b * pc1) * w, k1 = (c * pc0 + d * pc1) * w;
            const double g0 = (a * sc0 + b * sc1 - k0 * dF) * w, g1 = (c * sc0 + d * sc1 - k1 * dF) * w;
            const double m00 = a - k0 * c0, m01 = b - k0 * c1, m10 = c - k1 * c0, m11 = d - k1 * c1;
            const double x = x0[i], z = z0[i];
            x0[i] = a * x + b * x1[i] + k0 * e;
            x1[i] = c * x + d * x1[i] + k1 * e;
            z0[i] = m00 * z + m01 * z1[i] + g0 * e;
            z1[i] = m10 * z + m11 * z1[i] + g1 * e;
            double u0 = m00 * p00[i] + m01 * p01[i], u1 = m00 * p01[i] + m01 * p11[i];
            double v0 = m10 * p00[i] + m11 * p01[i], v1 = m10 * p01[i] + m11 * p11[i];
            p00[i] = u0 * m00 + u1 * m01 + g * k0 * k0 + q00;
            p01[i] = u0 * m10 + u1 * m11 + g * k0 * k1 + q01;
            p11[i] = v0 * m10 + v1 * m11 + g * k1 * k1 + q11;
            u0 = m00 * s00[i] + m01 * s01[i], u1 = m00 * s01[i] + m01 * s11[i];
            v0 = m10 * s00[i] + m11 * s01[i], v1 = m10 * s01[i] + m11 * s11[i];
            s00[i] = u0 * m00 + u1 * m01 + k0 * k0;
            s01[i] = u0 * m10 + u1 * m11 + k0 * k1;
            s11[i] = v0 * m10 + v1 * m11 + k1 * k1;
        }
    }
    for (int i = 0; i < LANES; i++) {
        gcv[i] = samples * ssr[i] / (left[i] * left[i]);
        log_likelihood[i] = -(samples * log(2 * M_PI) + deviance[i]) / 2;
    }
}

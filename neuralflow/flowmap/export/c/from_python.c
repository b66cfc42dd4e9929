
/* The calls from Python, which are in no exported file. ctypes passes an int and an address faster
 * than other types. The two loops have a time for each point.
 */

int flow_path(const double *x, int n_times, const double *times, double *y);
int flow_pairs(size_t n, const double *x, const double *t, double *y);
int flow_jacobians(size_t n, const double *x, const double *t, double *dy_dx);

int flow_path(const double *x, int n_times, const double *times, double *y) {
    return nf_trajectory(x, (size_t)n_times, times, y);
}

int flow_pairs(size_t n, const double *x, const double *t, double *y) {
    int status = 0;
    for (size_t i = 0; i < n; i++) status |= nf_point(x + i * NF_INPUTS, t[i], y + i * NF_OUTPUTS);
    return status;
}

int flow_jacobians(size_t n, const double *x, const double *t, double *dy_dx) {
    double y[NF_OUTPUTS];
    int status = 0;
    for (size_t i = 0; i < n; i++)
        status |= nf_jacobian(x + i * NF_INPUTS, t[i], y, dy_dx + i * NF_OUTPUTS * NF_INPUTS);
    return status;
}

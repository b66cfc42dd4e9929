"""Evolution equations u_t = f(t, x, u, derivatives of u) on a box."""

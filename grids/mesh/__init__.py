"""Triangle meshes with named boundaries, and the piecewise polynomials on them."""

"""Initial orbits, differential correction, outlier rejection and covariance."""

"""The likelihood of individual data by adaptive Gauss-Hermite quadrature."""

"""Unbinned likelihoods: their data, their distribution, and the quadrature of their integrals."""

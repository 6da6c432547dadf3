"""Estimands, bounds, the bootstrap, and the analyses built on them."""

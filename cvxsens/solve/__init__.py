"""Programs in, checked optima out. Nothing here knows about causal inference."""

"""How often the confidence intervals cover the population's bounds."""

"""Propensity, balancing, outcome and quantile fits."""

"""Sensitivity analysis for observational studies, as composable convex constraint sets."""

"""The simulations and the applications of the papers, run again."""

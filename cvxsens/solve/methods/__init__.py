"""The solution methods. Each accepts programs with some structure, and gives proofs of their optima."""

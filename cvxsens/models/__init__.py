"""The interface of a constraint set, the arm that it sees, and one file for each built-in set."""

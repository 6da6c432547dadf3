"""What a solution method offers as proof of its answer, and how each kind of proof is held against the constraints."""

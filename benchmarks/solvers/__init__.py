"""The time and the accuracy of each solver on the same programs."""

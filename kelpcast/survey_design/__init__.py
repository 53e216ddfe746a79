"""Design of surveys, in space and time, to discriminate between the hypotheses."""

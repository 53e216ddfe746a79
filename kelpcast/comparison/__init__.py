"""Statistics over replicates: paired differences, risk, regret and prediction intervals."""

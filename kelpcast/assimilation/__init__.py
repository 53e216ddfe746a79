"""Annual forecast updates: verification against new observations, and sequential data assimilation."""

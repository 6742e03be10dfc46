"""What statsmodels' users, and the packages built on it, expect of results."""

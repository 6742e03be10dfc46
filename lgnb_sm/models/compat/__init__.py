"""What statsmodels' users, and their editors, expect of a model."""

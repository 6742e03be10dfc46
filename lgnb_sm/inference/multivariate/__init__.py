"""Several outcomes whose normal effects are correlated within each row."""

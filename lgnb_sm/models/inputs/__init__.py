"""From the caller's frames, formulas and arrays to checked, aligned arrays."""

"""The algorithms of Zhou et al. (2012)."""

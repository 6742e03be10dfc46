"""The bootstrap: data sets, their refits, and the results that follow."""

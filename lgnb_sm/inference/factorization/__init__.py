"""A table of counts whose log-means are two margins plus a matrix of low rank."""

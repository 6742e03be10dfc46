"""The linear algebra that all effects share: the matrix Z'WZ + Q, and its sparse factors."""

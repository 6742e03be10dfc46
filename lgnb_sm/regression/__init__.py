"""What a model is and what a fit holds, apart from how either is made or shown."""

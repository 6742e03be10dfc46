"""Maximum likelihood, with any effects integrated out or absorbed."""

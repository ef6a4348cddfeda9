"""Trust regions on many problems at once."""

"""The methods: which step to try from an iterate, and how to judge it."""

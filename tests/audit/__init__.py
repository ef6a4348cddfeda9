"""An audit of verdicts on seeded random problems. docs/guarantees.md has the method."""

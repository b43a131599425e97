"""Coverage-guided fuzzing of the parsers that we have written ourselves."""

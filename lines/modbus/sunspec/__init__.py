"""`sunspec: true`: a station that finds its own models and points."""

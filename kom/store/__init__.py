"""What KOM keeps on disk: the archive, the outboxes and small state, in one SQLite file."""

"""Every protocol at once, under faults, for a long time."""

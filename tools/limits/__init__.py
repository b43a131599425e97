"""Going just past each limit in docs/limits.md, under a memory cap."""

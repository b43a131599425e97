"""The HTTP API: one module for each group of routes, joined in `server`."""

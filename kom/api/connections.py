"""Another name for `kom.http.connections`."""

from kom.http.connections import IDLE_TIMEOUT, Connection, most_connections

__all__ = ["IDLE_TIMEOUT", "Connection", "most_connections"]

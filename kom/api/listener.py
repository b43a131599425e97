"""Another name for `kom.http.listener`."""

from kom.http.listener import Listener, serving

__all__ = ["Listener", "serving"]

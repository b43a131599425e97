"""Moving frames to and from an adapter. Only this package imports python-can, and lazily."""

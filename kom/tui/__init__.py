"""The point browser: a Textual client of the HTTP API."""

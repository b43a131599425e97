"""`protocol: goco`: the server that ConiuGo transmitters call."""

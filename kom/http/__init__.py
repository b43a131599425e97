"""What every HTTP server of KOM shares: the API, the Sedona protocol and lines that listen."""

"""The parts of `protocol: mqtt-publish`."""

"""MQTT lines, and the payload formats text and JSON."""

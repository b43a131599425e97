"""MQTT lines, with text and JSON payloads."""

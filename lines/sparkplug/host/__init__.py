"""The Sparkplug host application, which an MQTT line runs for `payload_type: sparkplug`."""

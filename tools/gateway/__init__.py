"""Putting KOM on a gateway, and trying it on an emulated one."""

"""Sparkplug B: the payload codec and the host application."""

"""`protocol: sparkplug-edge`: KOM as a Sparkplug edge node."""

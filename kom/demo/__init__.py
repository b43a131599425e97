"""`kom demo`: the shipped site, against simulated devices on loopback."""

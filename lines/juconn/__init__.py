"""`protocol: juconn`: KOM as an FP gateway towards a Juconn portal."""

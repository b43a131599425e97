"""Reading and validating `stations.yaml`."""

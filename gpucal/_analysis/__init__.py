"""What is done with pairs and constants besides solving."""

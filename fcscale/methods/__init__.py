"""The clustering methods, as task graphs."""

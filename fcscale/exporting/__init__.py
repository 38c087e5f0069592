"""From a store to the files that other tools read."""

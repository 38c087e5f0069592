"""The only code that starts or joins a cluster, or picks a device."""

"""One module per file format. Every reader gives RAS millimetres and keeps each streamline's index."""

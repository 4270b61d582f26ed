"""One config file for each benchmark."""

"""A user's C sources as a controller: compiled as they are, and run in a child process."""

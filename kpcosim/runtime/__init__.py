"""What all FMUs of ours share: the FMI 2.0 runtime in C, the description, and the archive."""

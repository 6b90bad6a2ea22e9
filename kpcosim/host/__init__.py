"""The computer that runs kpcosim: its C compiler, the build cache and child processes."""

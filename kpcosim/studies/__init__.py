"""What the commands do: a folder each, with its function, its result and its report."""

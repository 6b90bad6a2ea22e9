"""The paper's two laws, their realizations, and the hardware that samples and holds."""

"""What runs and linearizations tell: comparison, dissipation, stability margin, sweeps."""

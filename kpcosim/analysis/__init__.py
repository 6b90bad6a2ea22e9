"""What several studies share: equilibria, linear loops, figures of merit, dissipation."""

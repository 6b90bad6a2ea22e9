"""The loop near an equilibrium: its linear model, poles and margins."""

"""The search for a metric Q under which a plant is Krasovskii passive."""

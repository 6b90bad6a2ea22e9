"""`kpcosim check`: whether a plant is Krasovskii passive, and what sampling does to that."""

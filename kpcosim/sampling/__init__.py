"""How a law meets a sampled plant: realizations, sensors and the actuator."""

"""The mathematics of plants and their faults, free of configs and plugins."""

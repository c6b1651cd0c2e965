"""Design tools: learning a detector, calibrating it, and simulating its plant."""

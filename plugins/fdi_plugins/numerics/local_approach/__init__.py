"""The local approach to small changes of parameters."""

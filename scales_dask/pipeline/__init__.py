"""Planning a night, running and resuming it, and clusters."""

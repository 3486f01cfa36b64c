"""The participant and group levels: what runs, resuming and failures."""

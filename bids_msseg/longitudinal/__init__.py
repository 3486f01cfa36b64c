"""All that needs two sessions: their midpoint, joint fit and registration, and changes in lesions."""

"""All that needs two sessions: their midpoint, joint fit and matching, and changes in lesions."""

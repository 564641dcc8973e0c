"""Array, file and blocking helpers that every layer shares."""

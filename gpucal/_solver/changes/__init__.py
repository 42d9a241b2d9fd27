"""Constants that change along an ordered column, by steps and by drift."""

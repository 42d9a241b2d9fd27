"""Telling signal from background. docs/model.md has the equations."""

"""Searches for design points and failure regions, and checks of what they found."""

"""Particles at random: what they are, where they go, and how they are drawn."""

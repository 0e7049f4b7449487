"""What is measured of a cell, and the networks that make a stiffness of it."""

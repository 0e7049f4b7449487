"""What depends on the machine and its compiler. It changes speed and memory, and no result."""

"""Load histories: laws at the schemes' points, Newton's method for one step, and the path of steps."""

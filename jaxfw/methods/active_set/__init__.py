"""The methods that keep x as a convex combination of vertices."""

"""Where to look for a saddle: the competing phases, and the places where each nucleates."""

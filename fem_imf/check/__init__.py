"""The check: it alone decides what a result claims, and it takes no search's word for anything."""

"""What a solve returns: its values by name, and how to show, export and store them."""

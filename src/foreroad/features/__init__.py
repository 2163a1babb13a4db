"""What networks see of a scene."""

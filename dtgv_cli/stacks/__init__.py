"""What the commands and the Python function share: an image and the settings are prepared, checked and restored."""

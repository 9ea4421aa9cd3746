"""Files: images, PSFs, configs and JSON reports."""

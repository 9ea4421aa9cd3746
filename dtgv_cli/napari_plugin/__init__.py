"""The napari plug-in: a reader and a form around the Python function. Only napari imports it."""

"""The napari plug-in: a reader of results, and a widget that tracks an image layer."""

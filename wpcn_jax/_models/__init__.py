"""One folder per model. Each supplies what ``_runtime/model.py`` asks for."""

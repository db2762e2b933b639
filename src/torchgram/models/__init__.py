"""One module, or folder, for each kind of model; its name is the `kind` in a model file."""

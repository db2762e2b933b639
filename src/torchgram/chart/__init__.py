"""Dynamic programs over spans. Tensors in, tensors out: no strings, files or configs."""

"""Cell models from CellML and Myokit files. Myokit parses them, and is loaded only to do that."""

"""Which inputs, which outputs, and which worker."""

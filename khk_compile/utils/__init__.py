"""General-purpose utilities: optional imports, executors, progress bars and text escaping."""

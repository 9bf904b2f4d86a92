"""Workers, memory, progress, the cache and safe files. Nothing here knows any statistics."""

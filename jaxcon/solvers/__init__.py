"""One method a file, each as `init` and `step`. Nothing here knows about batching."""

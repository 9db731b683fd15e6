"""Running tasks: on this machine or on a cluster, as one graph or as a stream."""

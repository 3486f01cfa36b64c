"""The review page: a server on the loopback address, and the viewer that it sends."""

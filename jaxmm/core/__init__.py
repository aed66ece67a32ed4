"""The algorithm type and the one loop that runs it. Its public names are exported by ``jaxmm``."""

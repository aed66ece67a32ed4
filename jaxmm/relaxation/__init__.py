"""Block and coordinate relaxation, alternation and augmentation. The public names are exported by ``jaxmm``."""

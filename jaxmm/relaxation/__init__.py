"""Block and coordinate relaxation, and augmentation. The public names are exported by ``jaxmm``."""

"""Where pickles find the private classes and functions that a fit holds. Nothing here is for users to call.

Each is entered under a stable key by ``pickled_as``, where it is defined.
"""

"""Functions of Hermitian matrices."""

"""Problems that users come with, each a thin layer over the core."""

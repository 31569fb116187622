"""The public option classes. Each chooses a `Method` for a system."""

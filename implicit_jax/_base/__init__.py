"""What every layer needs from JAX: traced programs, batching helpers and host calls."""

from implicit_jax._base.batching.members import across_members, any_member, only_where
from implicit_jax._base.devices import is_split, on_mesh, per_device
from implicit_jax._base.programs.jaxprs import all_equations, bind_equation
from implicit_jax._base.programs.layout import Shape, nominal, shape_of
from implicit_jax._base.programs.program import (
    is_array,
    is_inexact,
    is_tracer,
    merge,
    partition,
    select,
    stopped,
    trace,
)
from implicit_jax._base.programs.sealed import compiled
from implicit_jax._base.settings import own_settings

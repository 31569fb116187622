"""An equation, its derivative rule, its checks and the failure policy."""

from implicit_jax._core.equation import Point
from implicit_jax._core.failures import Cause, Messages, Policy, Verdict
from implicit_jax._core.linearise import Active
from implicit_jax._core.system import Check, Evidence, Outcome, Rule, System

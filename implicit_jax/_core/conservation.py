"""Conservation laws, which pick one root from a family.

The laws `c(y) - c(y0) = 0` are extra equations. To keep the system square, as many slack unknowns
`μ` are added, in `r(y) + Uμ = 0`. If the columns of `U` lie outside the range of `A`, the only
solution has `μ = 0`. This bordered system (Keller, 1977) is nonsingular, and serves every order.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._core.failures import Cause, Messages, Verdict
from implicit_jax._core.system import Check, Evidence, Outcome
from implicit_jax._linear.algebra import Space, Vector, term_sizes, vectors
from implicit_jax._linear.singular.bordered import MAX_BORDER
from implicit_jax._linear.solve import refine
from implicit_jax._linear.tolerances import SINGULAR_SHARE

# Laws are dependent if their Gram matrix has an eigenvalue within this many `eps` of zero.
_GRAM_ROUNDINGS = 100
# Away from the exact root, a curved family of roots holds only approximately. So the slack may be
# this many times the relative Newton step, but never over `_MAX_SLACK` of the equations' terms.
_SLACK_PER_STEP, _MAX_SLACK = 100, 0.02
_MORE_LAWS = (
    "Add the laws that are missing, such as one for each element or each closed class of states, "
    "and leave out any that follow from the others."
)


def with_laws(
    residual: Callable[[Any], list[Any]],
    gap: Callable[[Any], jax.Array],
    state: Space,
    outputs: Space,
) -> Callable[[tuple[Any, jax.Array]], Any]:
    """The square system in `(y, μ)`, from the residual's leaves and `gap = c(y) - c(y0)`."""

    def bordered(unknown: tuple[Any, jax.Array]) -> Any:
        y, slack = unknown
        if not slack.size:
            return residual(y), gap(y)
        # The gradients of the laws are the left null vectors of a rate equation.
        vector = state.pack(jax.tree.leaves(lax.stop_gradient(y)))
        (border,) = jax.vjp(lambda vector: gap(state.to_tree(vector)), vector)[1](slack)
        # Random scaling keeps them outside the range of `A` if some equations have the opposite
        # sign. A random dense term does so if the equations are in another order.
        border = vectors.each(lambda p, push: jnp.abs(p) * push, vectors.probe(vector), border)
        if slack.size <= MAX_BORDER:
            full = vectors.probe(
                [jnp.zeros((*part.shape, slack.size), state.dtype) for part in vector], 1
            )
            border = vectors.each(
                lambda push, f: push + jnp.sum(f * jnp.broadcast_to(slack, f.shape), -1) / 8,
                border,
                full,
            )
        return vectors.add_scaled(state.adopt(outputs.pack(residual(y))), 1, border), gap(y)

    return bordered


class LawsHold(Check):
    """Replaces `IsRegular` under `conserved=`. Its data is `c(y0)`, and the leaves of `y0`."""

    thorough = True
    messages: ClassVar[Messages] = {
        Cause.LAW_BROKEN: (
            "the solver's answer is not a root that keeps the conserved quantities: one has moved "
            "from its value at y0 by {miss:.3g} of its size. Check that the solver conserves it, "
            "and does not normalise y. If it only drifts, pass polish=True."
        ),
        Cause.FALSE_LAW: (
            "conserved= gives more laws than the roots have freedom: changing a conserved quantity "
            "leaves {miss:.3g} of the equations' terms out of balance. Leave out any law that the "
            "equations do not keep, or that is one of them already."
        ),
        Cause.SINGULAR: (
            "the Jacobian is singular even with conserved=: there are too few laws to pick one "
            "root. " + _MORE_LAWS + " For freedom that you do not use, add gauge=True."
            "{precision_advice}{solver_advice.singular}"
        ),
        Cause.SINGULAR_BY_PROBE: (
            "the Jacobian is singular even with conserved=, or too hard for {solver}: there may be "
            "too few laws to pick one root, or dependent ones. " + _MORE_LAWS
        ),
        Cause.NOT_CONVERGED: (
            "the linear solve by {solver} did not converge, and left {miss:.3g} of its right-hand "
            "side. With conserved=, there may be too few laws to pick one root, or dependent ones. "
            "{solver_advice.not_converged}"
        ),
        Cause.DEPENDENT_LAWS: (
            "the Jacobian is singular, because the {miss:.0f} laws of conserved= are dependent. "
            "Leave out those that follow from the others."
        ),
    }

    def run(self, evidence: Evidence, data: tuple[jax.Array, list[jax.Array]]) -> Outcome:
        system, operator, found = evidence.system, evidence.operator, evidence.findings
        kept, start = data
        eps, count = system.state.eps, len(kept)
        singular = (found.condition * eps > SINGULAR_SHARE) & system.method.traits.inverts
        verdict = Verdict.of(singular, Cause.SINGULAR, found.condition)
        if not (operator.supports(False) and operator.supports(True)):
            return verdict, {}
        if count <= MAX_BORDER:
            dependent = singular & _are_dependent(evidence, count)
            verdict = verdict.fail_if(dependent, Cause.DEPENDENT_LAWS, jnp.asarray(count))

        product, residual = operator.true_product(False), operator.residual()
        if system.root_tol is not None:
            size = vectors.largest(start) + found.root_size + eps**0.5
            sizes = [jnp.full_like(part, size) for part in operator.root]
            terms = operator.codomain.flatten(term_sizes(product, sizes))[-count:]
            gaps = operator.codomain.flatten(residual)[-count:]
            drift = vectors.largest(
                [
                    jnp.where(
                        gaps == 0,
                        0,
                        gaps / jnp.where(jnp.abs(kept) > eps**0.5 * terms, kept, terms),
                    )
                ]
            )
            verdict = verdict.fail_if(drift > system.root_tol, Cause.LAW_BROKEN, drift)
        if system.slack and not system.gauge:
            verdict = verdict.or_worse(_judge_slack(evidence, residual))
        return verdict, {}


def _are_dependent(evidence: Evidence, count: int) -> jax.Array:
    operator = evidence.operator
    places = jnp.arange(operator.codomain.size - count, operator.codomain.size)
    units = (jnp.arange(operator.codomain.size)[None] == places[:, None]).astype(
        operator.domain.dtype
    )
    laws = jax.vmap(operator.flat_product(True))(units)
    laws = laws * vectors.reciprocal(vectors.largest_along(laws, 1))[:, None]
    gram = jnp.matmul(laws, laws.T, precision="highest")
    return ~(jnp.linalg.eigvalsh(gram)[0] > _GRAM_ROUNDINGS * operator.domain.eps * jnp.max(gram))


def _judge_slack(evidence: Evidence, residual: Vector) -> Verdict:
    """`μ` must stay zero, both on the way to the true root and when the kept quantities change."""
    system, operator, found = evidence.system, evidence.operator, evidence.findings
    product, method = operator.true_product(False), system.method
    change = [*vectors.zeros_like(residual[:-1]), *vectors.probe(residual[-1:])]

    def relative_slack(b: Vector, scale: jax.Array) -> jax.Array:
        x = refine(method, operator, evidence.factors, b, False, rough=True).x
        taken = product([*vectors.zeros_like(x[:-1]), x[-1]])
        moved = [jnp.abs(part) + scale for part in x[:-1]]
        terms = term_sizes(product, [*moved, jnp.zeros_like(x[-1])])[:-1]
        return vectors.largest(taken) / vectors.largest(terms)

    rhs = [jnp.stack(pair) for pair in zip(change, residual, strict=True)]
    scales = jnp.stack([jnp.zeros_like(found.root_size), 1 + found.root_size])
    for_change, for_residual = jax.vmap(relative_slack)(rhs, scales)
    allowed = system.state.eps**0.5 + _SLACK_PER_STEP * found.step * vectors.reciprocal(
        found.root_size
    )
    verdict = Verdict.of(for_change > jnp.minimum(allowed, _MAX_SLACK), Cause.FALSE_LAW, for_change)
    return verdict.fail_if(
        for_residual > (system.root_tol or jnp.inf), Cause.NOT_A_ROOT, for_residual
    )
